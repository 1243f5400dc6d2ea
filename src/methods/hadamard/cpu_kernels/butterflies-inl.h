// These are the steps of the Walsh-Hadamard transform, once for each vector target.
#if defined(ATOMO_BUTTERFLIES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef ATOMO_BUTTERFLIES_INL_H
#undef ATOMO_BUTTERFLIES_INL_H
#else
#define ATOMO_BUTTERFLIES_INL_H
#endif

#include <array>

#include "methods/hadamard/cpu_kernels/strips-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE::hadamard {

/// Returns `other` plus `value` in the lower lane of each pair, and minus `value` in the upper. A
/// product with 1 or -1 is exact, so it does not matter whether it is fused.
template <int kDistance>
HWY_INLINE V butterfly(V value, V other) {
  alignas(64) static constexpr auto kSigns = [] {
    std::array<float, kRow> signs{};
    for (int i = 0; i < kRow; ++i) signs[i] = (i & kDistance) == 0 ? 1 : -1;
    return signs;
  }();
  return hn::MulAdd(value, hn::Load(D(), kSigns.data()), other);
}

/// Applies the butterflies between lanes that lie kDistance apart, if a vector has any.
template <int kDistance>
HWY_INLINE void mix_lanes(Strip& strip) {
  if constexpr (kDistance < kLanes) {
    const auto partners = [](auto v) HWY_ATTR {
      if constexpr (kDistance == 8) return ConcatLowerUpper(D(), v, v);
      if constexpr (kDistance == 4) return SwapAdjacentBlocks(v);
      if constexpr (kDistance == 2) return Shuffle1032(v);
      if constexpr (kDistance == 1) return Shuffle2301(v);
    };
    HWY_UNROLL(8)
    for (V& row : strip) row = butterfly<kDistance>(row, partners(row));
  }
}

/// Applies the butterflies between vectors that lie `distance` apart. With kFused, the
/// multipliers subtract, which halves the adders' work where a processor has them apart.
template <bool kFused = kLanes == 16, int kCount>
HWY_INLINE void mix_pairs(V (&v)[kCount], int distance) {
  HWY_UNROLL(16)
  for (int i = 0; i < kCount; ++i) {
    if ((i & distance) != 0 || i + distance >= kCount) continue;
    const V low = v[i];
    const V high = v[i + distance];
    v[i] = hn::Add(low, high);
    v[i + distance] = kFused ? hn::NegMulAdd(high, hn::Set(D(), 1), low) : hn::Sub(low, high);
  }
}

/// Loads a strip, and applies the butterflies between the halves of each vector.
HWY_INLINE void load_halves_mixed(const float* from, Strip& strip) {
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) {
    const float* row = from + k * kRow;
    // AVX2 can load a half into both halves, which spares it the shuffle.
    strip[k] = kLanes == 8 ? butterfly<4>(hn::LoadDup128(D(), row + 4), hn::LoadDup128(D(), row))
                           : hn::LoadU(D(), row);
  }
  if constexpr (kLanes != 8) mix_lanes<kHalf>(strip);
}

/// Applies the butterflies within each strip. The strips come from `load(group, lane, strip)`,
/// which has applied those at kHalf, and go to `store(group, lane, strip)`.
template <class Load, class Store>
HWY_INLINE void mix_within_strips(int size, const Load& load, const Store& store) {
  const auto start = [&](int group, int lane, Strip& strip) HWY_ATTR {
    load(group, lane, strip);
    if constexpr (kHalf > 4) mix_lanes<4>(strip);
    if constexpr (kHalf > 2) mix_lanes<2>(strip);
    mix_lanes<1>(strip);
  };
  const auto finish = [&](int group, int lane, Strip& strip) HWY_ATTR {
    mix_pairs(strip, 1);
    mix_pairs(strip, 2);
    mix_pairs(strip, 4);
    store(group, lane, strip);
  };
  Strip strip;
  if constexpr (kLanes < kRow) {
    for_each_strip(size, [&](int group, int lane) HWY_ATTR {
      start(group, lane, strip);
      finish(group, lane, strip);
    });
  } else {
    // AVX-512 has the registers to take the steps of two strips by turns, which keeps both its
    // shufflers and its adders busy.
    start(0, 0, strip);
    for (int group = 1; group < size / kGroup; ++group) {
      Strip next;
      load(group, 0, next);
      mix_pairs(strip, 1);
      mix_lanes<4>(next);
      mix_pairs(strip, 2);
      mix_lanes<2>(next);
      mix_pairs(strip, 4);
      mix_lanes<1>(next);
      store(group - 1, 0, strip);
      HWY_UNROLL(8)
      for (int k = 0; k < 8; ++k) strip[k] = next[k];
    }
    finish(size / kGroup - 1, 0, strip);
  }
}

/// Does the same to the strips of `block`.
template <class Store>
HWY_INLINE void mix_within_strips(const float* block, int size, const Store& store) {
  const auto load = [block](int group, int lane, Strip& strip)
                        HWY_ATTR { load_halves_mixed(block + group * kGroup + lane, strip); };
  mix_within_strips(size, load, store);
}

/// Applies all butterflies among the vectors, from the widest down.
template <int kCount>
HWY_INLINE void mix_vectors(V (&v)[kCount]) {
  HWY_UNROLL(4)
  for (int distance = 8; distance > 0; distance /= 2) mix_pairs<(kLanes >= 8)>(v, distance);
}

/// Applies all the butterflies that reach from one strip into another, in one pass over a block of
/// kGroups groups. It takes the vectors from `load(entry)`.
template <int kGroups, class Load>
HWY_INLINE void mix_across_strips(const Load& load, float* block) {
  constexpr int kStrips = kRow / kLanes;
  HWY_UNROLL(1)
  for (int row = 0; row < kGroup; row += kRow) {
    V across_groups[kStrips][kGroups];
    HWY_UNROLL(2)
    for (int strip = 0; strip < kStrips; ++strip) {
      HWY_UNROLL(8)
      for (int group = 0; group < kGroups; ++group) {
        across_groups[strip][group] = load(group * kGroup + row + strip * kLanes);
      }
      mix_vectors(across_groups[strip]);
    }
    HWY_UNROLL(8)
    for (int group = 0; group < kGroups; ++group) {
      V along_row[kStrips];
      for (int strip = 0; strip < kStrips; ++strip) along_row[strip] = across_groups[strip][group];
      mix_vectors(along_row);
      for (int strip = 0; strip < kStrips; ++strip) {
        hn::StoreU(along_row[strip], D(), block + group * kGroup + row + strip * kLanes);
      }
    }
  }
}

/// Does the same in place, for a block of any size.
HWY_NOINLINE inline void mix_across_strips(float* block, int size) {
  const auto load = [block](int entry) HWY_ATTR { return hn::LoadU(D(), block + entry); };
  if (size == 8 * kGroup) return mix_across_strips<8>(load, block);
  if (size == 4 * kGroup) return mix_across_strips<4>(load, block);
  if (size == 2 * kGroup) return mix_across_strips<2>(load, block);
  mix_across_strips<1>(load, block);
}

}  // namespace atomo::cpu::HWY_NAMESPACE::hadamard
HWY_AFTER_NAMESPACE();

#endif
