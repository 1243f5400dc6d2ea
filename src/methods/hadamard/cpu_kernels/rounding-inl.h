// This rounds a rotated block to its levels, once for each vector target.
#if defined(ATOMO_ROUNDING_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef ATOMO_ROUNDING_INL_H
#undef ATOMO_ROUNDING_INL_H
#else
#define ATOMO_ROUNDING_INL_H
#endif

#include <algorithm>
#include <array>
#include <limits>

#include "methods/hadamard/cpu_kernels/strips-inl.h"
#include "methods/hadamard/normal_levels.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE::hadamard {

HWY_INLINE float squared_norm(const float* block, int size) {
  V sums[4] = {hn::Zero(D()), hn::Zero(D()), hn::Zero(D()), hn::Zero(D())};
  for (int i = 0; i < size; i += 4 * kLanes) {
    HWY_UNROLL(4)
    for (int k = 0; k < 4; ++k) {
      const V value = hn::LoadU(D(), block + i + k * kLanes);
      sums[k] = hn::MulAdd(value, value, sums[k]);
    }
  }
  return total(sums);
}

/// These sum a block's Fit lane by lane.
struct FitSums {
  V yq[4];
  V qq[4];

  HWY_INLINE void add(int row, V magnitude, V level) {
    yq[row % 4] = hn::MulAdd(magnitude, level, yq[row % 4]);
    qq[row % 4] = hn::MulAdd(level, level, qq[row % 4]);
  }
};

/// Rounds a strip by a search of the thresholds, which gives one plane at each depth.
HWY_INLINE void round_by_search(const NormalLevels& levels, int bits, V unit, const float* values,
                                uint8_t* planes, FitSums& sums) {
  Strip magnitudes;
  VI indices[8];
  VI plane = hn::Zero(DI());
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) {
    const V value = hn::LoadU(D(), values + k * kRow);
    plane = hn::OrAnd(plane, hn::BroadcastSignBit(hn::BitCast(DI(), value)), hn::Set(DI(), 1 << k));
    magnitudes[k] = hn::Abs(value);
    indices[k] = hn::Zero(DI());
  }
  store_plane(hn::BitCast(DU(), plane), planes);
  for (int depth = 0; depth < bits - 1; ++depth) {
    plane = hn::Zero(DI());
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      const V bound = look_up(levels.threshold + (1 << depth), 1 << depth, unit, indices[k]);
      const auto above = hn::RebindMask(DI(), hn::Gt(magnitudes[k], bound));
      plane = add_where(above, plane, hn::Set(DI(), 1 << k));
      indices[k] = add_where(above, hn::Add(indices[k], indices[k]), hn::Set(DI(), 1));
    }
    store_plane(hn::BitCast(DU(), plane), planes + (depth + 1) * kRow);
  }
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) {
    sums.add(k, magnitudes[k], look_up(levels.level, 1 << (bits - 1), hn::Set(D(), 1), indices[k]));
  }
}

/// This rounds to at most four bits, where the levels fit in a vector, without a search. They are
/// so evenly spaced that a magnitude over kSpacing, rounded, is the right index or one more.
template <int kBits>
class FewLevels {
 public:
  HWY_INLINE FewLevels(const NormalLevels& levels, float unit) {
    const VI lane = hn::Iota(DI(), 0);
    levels_ = hn::LoadU(D(), levels.level);
    const V below = pick_lanes(levels_, hn::Sub(lane, hn::Set(DI(), 1)));
    const V thresholds = hn::Mul(hn::Add(below, levels_), hn::Set(D(), 0.5F));
    floors_ = hn::IfThenElse(hn::FirstN(D(), 1), hn::Set(D(), -1),
                             hn::Mul(thresholds, hn::Set(D(), unit)));
    middle_ = hn::Set(D(), levels.threshold[1] * unit);
    to_index_ = hn::Set(D(), 1 / std::max(kSpacing * unit, std::numeric_limits<float>::min()));
  }

  HWY_INLINE void round(const float* values, uint8_t* planes, FitSums& sums) const {
    // The planes are the bytes of this word, from the highest down.
    VU word = hn::Zero(DU());
    // As many rows as the registers hold take each step together, which hides its latency.
    constexpr int kTogether = kLanes == 16 ? 8 : 4;
    HWY_UNROLL(2)
    for (int first = 0; first < 8; first += kTogether) {
      const auto value = [&](int k)
                             HWY_ATTR { return hn::LoadU(D(), values + (first + k) * kRow); };
      V magnitudes[kTogether];
      VI indices[kTogether];
      HWY_UNROLL(8)
      for (int k = 0; k < kTogether; ++k) magnitudes[k] = hn::Abs(value(k));
      HWY_UNROLL(8)
      for (int k = 0; k < kTogether; ++k) indices[k] = guess(magnitudes[k]);
      HWY_UNROLL(8)
      for (int k = 0; k < kTogether; ++k) indices[k] = correct(indices[k], magnitudes[k]);
      HWY_UNROLL(8)
      for (int k = 0; k < kTogether; ++k) {
        const auto [level, index_bits] = nearest(indices[k], magnitudes[k]);
        sums.add(first + k, magnitudes[k], level);
        const VU code = hn::OrAnd(hn::BitCast(DU(), index_bits), hn::BitCast(DU(), value(k)),
                                  hn::Set(DU(), 0x80000000U));
        word = hn::Or(word, hn::ShiftRightSame(code, 7 - first - k));
      }
    }
    for (int plane = 0; plane < kBits; ++plane) {
      store_plane(hn::ShiftRightSame(word, 24 - 8 * plane), planes + plane * kRow);
    }
  }

 private:
  static constexpr int kCount = 1 << (kBits - 1);
  static constexpr float kSpacing = 2.4F / kCount;
  // Each bit of an index is the top bit of its plane's byte.
  static constexpr auto kIndexBits = [] {
    std::array<uint32_t, kRow> words{};
    for (uint32_t index = 0; index < kCount; ++index) {
      for (int plane = 1; plane < kBits; ++plane) {
        words[index] |= (index >> (kBits - 1 - plane) & 1) << (31 - 8 * plane);
      }
    }
    return words;
  }();

  struct Nearest {
    V level;
    V index_bits;
  };

  // Adding 2^23 rounds to a whole number, and leaves it in the lowest bits.
  HWY_INLINE VI guess(V magnitude) const {
    const V rounded = hn::MulAdd(magnitude, to_index_, hn::Set(D(), 0x1p23F));
    return hn::BitCast(DI(), hn::Min(rounded, hn::Set(D(), 0x1p23F + (kCount - 1))));
  }

  HWY_INLINE VI correct(VI index, V magnitude) const {
    const auto too_high = hn::RebindMask(DI(), hn::Le(magnitude, pick_lanes(floors_, index)));
    return add_where(too_high, index, hn::Set(DI(), -1));
  }

  // One or two levels are quicker to choose from without the index.
  HWY_INLINE Nearest nearest(VI index, V magnitude) const {
    const V low = pick_lanes(levels_, hn::Zero(DI()));
    if constexpr (kBits == 1) return {low, hn::Zero(D())};
    if constexpr (kBits == 2) {
      const auto above = hn::Gt(magnitude, middle_);
      return {hn::IfThenElse(above, pick_lanes(levels_, hn::Set(DI(), 1)), low),
              hn::IfThenElseZero(above, hn::BitCast(D(), hn::Set(DU(), kIndexBits[1])))};
    }
    return {pick_lanes(levels_, index),
            pick_lanes(hn::BitCast(D(), hn::LoadU(DU(), kIndexBits.data())), index)};
  }

  V levels_;
  V floors_;  // A magnitude has to pass a level's floor to get it.
  V middle_;
  V to_index_;
};

/// If kBits is 0, the number of bits is taken at run time.
template <int kBits>
HWY_FLATTEN HadamardLayout::Fit round_to(const NormalLevels& levels, int any_bits,
                                         const float* block, int size, uint8_t* codes) {
  const int bits = kBits > 0 ? kBits : any_bits;
  const float yy = squared_norm(block, size);
  const float unit = std::sqrt(yy / static_cast<float>(size));
  const V zero = hn::Zero(D());
  FitSums sums = {{zero, zero, zero, zero}, {zero, zero, zero, zero}};
  const auto round_strips = [&](const auto& round_strip) HWY_ATTR {
    for_each_strip(size, [&](int group, int lane) HWY_ATTR {
      round_strip(block + group * kGroup + lane, codes + group * kRow * bits + lane);
    });
  };
  if constexpr (kBits > 0) {
    const FewLevels<kBits> few(levels, unit);
    round_strips([&](const float* values, uint8_t* planes)
                     HWY_ATTR { few.round(values, planes, sums); });
  } else {
    round_strips([&](const float* values, uint8_t* planes) HWY_ATTR {
      round_by_search(levels, bits, hn::Set(D(), unit), values, planes, sums);
    });
  }
  return {
      yy, total(sums.yq),
      bits == 1 ? static_cast<float>(size) * levels.level[0] * levels.level[0] : total(sums.qq)};
}

}  // namespace atomo::cpu::HWY_NAMESPACE::hadamard
HWY_AFTER_NAMESPACE();

#endif
