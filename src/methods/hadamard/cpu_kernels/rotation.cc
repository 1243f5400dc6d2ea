#include "methods/hadamard/cpu_kernels/rotation.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "methods/hadamard/cpu_kernels/rotation.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

using D = Wide<float>;
using DI = hn::Rebind<int32_t, D>;
using DB = hn::Rebind<uint8_t, D>;
using V = hn::Vec<D>;
using VI = hn::Vec<DI>;
constexpr int kLanes = hn::MaxLanes(D());
constexpr int kRow = HadamardLayout::kRow;
constexpr int kGroup = HadamardLayout::kGroup;
// Prefetching this many floats ahead loads the next blocks while this one is worked on.
constexpr int kPrefetchDistance = 2048;

// A strip is the same lanes of a group's eight rows. Calls `body(group, lane)` for each.
template <class Body>
HWY_INLINE void for_each_strip(int size, const Body& body) {
  for (int group = 0; group < size / kGroup; ++group) {
    HWY_UNROLL(1)
    for (int lane = 0; lane < kRow; lane += kLanes) body(group, lane);
  }
}

HWY_INLINE VI load_plane(const uint8_t* bytes) {
  return hn::PromoteTo(DI(), hn::LoadU(DB(), bytes));
}
HWY_INLINE void store_plane(VI bits, uint8_t* bytes) {
  hn::StoreU(hn::DemoteTo(DB(), bits), DB(), bytes);
}
HWY_INLINE V flip(V value, VI plane, int row) {
  const V top = hn::BitCast(D(), hn::ShiftLeftSame(plane, 31 - row));
  return hn::Xor(value, hn::And(top, hn::SignBit(D())));
}

// A product with 1 or -1 is exact, so it does not matter whether it is fused.
template <int kDistance>
HWY_INLINE V butterfly(V value, V partner) {
  alignas(64) static constexpr auto kSigns = [] {
    std::array<float, kRow> signs{};
    for (int i = 0; i < kRow; ++i) signs[i] = (i & kDistance) == 0 ? 1 : -1;
    return signs;
  }();
  return hn::MulAdd(value, hn::Load(D(), kSigns.data()), partner);
}

template <class Vector>
HWY_INLINE Vector mix_lanes(Vector v) {
#if HWY_TARGET != HWY_SCALAR
  if constexpr (kLanes > 8) v = butterfly<8>(v, hn::ConcatLowerUpper(D(), v, v));
  if constexpr (kLanes > 4) v = butterfly<4>(v, SwapAdjacentBlocks(v));
  v = butterfly<2>(v, hn::Shuffle1032(v));
  v = butterfly<1>(v, hn::Shuffle2301(v));
#endif
  return v;
}

template <int kCount>
HWY_INLINE void mix_pairs(V (&v)[kCount], int distance) {
  HWY_UNROLL(8)
  for (int i = 0; i < kCount; ++i) {
    if ((i & distance) != 0 || i + distance >= kCount) continue;
    const V low = v[i];
    v[i] = hn::Add(low, v[i + distance]);
    v[i + distance] = hn::Sub(low, v[i + distance]);
  }
}

HWY_INLINE void mix_strip(V (&v)[8]) {
  HWY_UNROLL(8)
  for (V& row : v) row = mix_lanes(row);
  mix_pairs(v, 1);
  mix_pairs(v, 2);
  mix_pairs(v, 4);
}

// Applies the butterflies among kCount entries that lie kStride apart, from the widest down.
template <int kCount, int kStride>
HWY_INLINE void mix_apart(float* block, int size) {
  for (float* first = block; first < block + size; first += kCount * kStride) {
    HWY_UNROLL(1)
    for (int i = 0; i < kStride; i += kLanes) {
      V v[kCount];
      HWY_UNROLL(8)
      for (int k = 0; k < kCount; ++k) v[k] = hn::LoadU(D(), first + k * kStride + i);
      mix_pairs(v, 4);
      mix_pairs(v, 2);
      mix_pairs(v, 1);
      HWY_UNROLL(8)
      for (int k = 0; k < kCount; ++k) hn::StoreU(v[k], D(), first + k * kStride + i);
    }
  }
}

// Applies all the butterflies that reach from one strip into another.
HWY_NOINLINE void mix_strips(float* block, int size) {
  if (size == 8 * kGroup) mix_apart<8, kGroup>(block, size);
  if (size == 4 * kGroup) mix_apart<4, kGroup>(block, size);
  if (size == 2 * kGroup) mix_apart<2, kGroup>(block, size);
  if constexpr (kLanes <= 8) mix_apart<kLanes == 8 ? 2 : 4, kLanes == 8 ? 8 : 4>(block, size);
  if constexpr (kLanes == 1) mix_apart<4, 1>(block, size);
}

HWY_INLINE void apply_gains(V (&v)[8], const float* gains, int first) {
  if (gains == nullptr) return;
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) v[k] = hn::Mul(v[k], hn::LoadU(D(), gains + first + k * kRow));
}

void rotate(const float* from, const float* gains, const uint8_t* signs, int size, float* to) {
  for_each_strip(size, [=](int group, int lane) HWY_ATTR {
    const int first = group * kGroup + lane;
    const VI plane = load_plane(signs + group * kRow + lane);
    V v[8];
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      if (lane == 0 && from != to) hwy::Prefetch(from + first + k * kRow + kPrefetchDistance);
      v[k] = flip(hn::LoadU(D(), from + first + k * kRow), plane, k);
    }
    apply_gains(v, gains, first);
    mix_strip(v);
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) hn::StoreU(v[k], D(), to + first + k * kRow);
  });
  mix_strips(to, size);
}

enum class Into { kBlock, kZeros, kSum };

template <Into kInto>
void unrotate_into(float* block, const float* gains, const uint8_t* signs, int size, float* to) {
  mix_strips(block, size);
  for_each_strip(size, [=](int group, int lane) HWY_ATTR {
    const int first = group * kGroup + lane;
    const VI plane = load_plane(signs + group * kRow + lane);
    V v[8];
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) v[k] = hn::LoadU(D(), block + first + k * kRow);
    mix_strip(v);
    apply_gains(v, gains, first);
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      float* out = to + first + k * kRow;
      if (kInto == Into::kZeros && lane == 0) hwy::Prefetch(out + kPrefetchDistance);
      const V value = flip(v[k], plane, k);
      const V before = kInto == Into::kSum ? hn::LoadU(D(), out) : hn::Zero(D());
      hn::StoreU(kInto == Into::kBlock ? value : hn::Add(before, value), D(), out);
    }
  });
}

void unrotate(float* block, const uint8_t* signs, int size) {
  unrotate_into<Into::kBlock>(block, nullptr, signs, size, block);
}

HWY_INLINE float total(const V (&sums)[4]) {
  const V all = hn::Add(hn::Add(sums[0], sums[1]), hn::Add(sums[2], sums[3]));
  return hn::GetLane(hn::SumOfLanes(D(), all));
}

// Returns table[index] for a table of `count` values. A whole vector may be read from the table.
HWY_INLINE V look_up(const float* table, int count, VI index) {
  if (count == 1) return hn::Set(D(), *table);
  if (count > kLanes) return hn::GatherIndex(D(), table, index);
  return hn::TableLookupLanes(hn::LoadU(D(), table), hn::IndicesFromVec(D(), index));
}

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

// If kBits is 0, the number of bits is taken at run time.
template <int kBits>
HadamardLayout::Fit round_to(const NormalLevels& levels, int any_bits, const float* block, int size,
                             uint8_t* codes) {
  const int bits = kBits > 0 ? kBits : any_bits;
  const float yy = squared_norm(block, size);
  const V unit = hn::Set(D(), std::sqrt(yy / static_cast<float>(size)));
  const V low = hn::Set(D(), levels.level[0]);
  const V high = hn::Set(D(), levels.level[1]);
  const V middle = hn::Mul(hn::Set(D(), levels.threshold[1]), unit);
  V yq[4] = {hn::Zero(D()), hn::Zero(D()), hn::Zero(D()), hn::Zero(D())};
  V qq[4] = {hn::Zero(D()), hn::Zero(D()), hn::Zero(D()), hn::Zero(D())};
  for_each_strip(size, [&](int group, int lane) HWY_ATTR {
    uint8_t* planes = codes + group * kRow * bits + lane;
    V magnitudes[8];
    VI indices[8];
    VI plane = hn::Zero(DI());
    const auto note = [&](VI all_ones, int row) HWY_ATTR {
      plane = hn::Or(plane, hn::And(all_ones, hn::Set(DI(), 1 << row)));
    };
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      const V value = hn::LoadU(D(), block + group * kGroup + k * kRow + lane);
      note(hn::BroadcastSignBit(hn::BitCast(DI(), value)), k);
      magnitudes[k] = hn::Abs(value);
      indices[k] = hn::Zero(DI());
    }
    store_plane(plane, planes);
    for (int depth = 0; depth < bits - 1; ++depth) {
      plane = hn::Zero(DI());
      HWY_UNROLL(8)
      for (int k = 0; k < 8; ++k) {
        const V bound =
            hn::Mul(look_up(levels.threshold + (1 << depth), 1 << depth, indices[k]), unit);
        const V excess = hn::Sub(kBits == 2 ? middle : bound, magnitudes[k]);
        const VI above = hn::BroadcastSignBit(hn::BitCast(DI(), excess));
        note(above, k);
        indices[k] = hn::Sub(hn::Add(indices[k], indices[k]), above);
      }
      store_plane(plane, planes + (depth + 1) * kRow);
    }
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      const V level = kBits == 1   ? low
                      : kBits == 2 ? hn::IfThenElse(hn::Gt(magnitudes[k], middle), high, low)
                                   : look_up(levels.level, 1 << (bits - 1), indices[k]);
      yq[k % 4] = hn::MulAdd(magnitudes[k], level, yq[k % 4]);
      if constexpr (kBits != 1) qq[k % 4] = hn::MulAdd(level, level, qq[k % 4]);
    }
  });
  return {yy, total(yq),
          kBits == 1 ? static_cast<float>(size) * levels.level[0] * levels.level[0] : total(qq)};
}

HadamardLayout::Fit round(const NormalLevels& levels, int bits, const float* block, int size,
                          uint8_t* codes) {
  const auto own = bits == 1 ? round_to<1> : bits == 2 ? round_to<2> : round_to<0>;
  return own(levels, bits, block, size, codes);
}

template <int kBits>
void expand_from(const NormalLevels& levels, int any_bits, const uint8_t* codes, float step,
                 int size, float* block) {
  const int bits = kBits > 0 ? kBits : any_bits;
  const V low = hn::Set(D(), levels.level[0] * step);
  const V high = hn::Set(D(), levels.level[1] * step);
  for_each_strip(size, [&](int group, int lane) HWY_ATTR {
    const uint8_t* planes = codes + group * kRow * bits + lane;
    V magnitudes[8];
    if constexpr (kBits == 0) {
      VI indices[8];
      std::fill_n(indices, 8, hn::Zero(DI()));
      for (int depth = 1; depth < bits; ++depth) {
        const VI plane = load_plane(planes + depth * kRow);
        HWY_UNROLL(8)
        for (int k = 0; k < 8; ++k) {
          const VI bit = hn::And(hn::ShiftRightSame(plane, k), hn::Set(DI(), 1));
          indices[k] = hn::Or(hn::Add(indices[k], indices[k]), bit);
        }
      }
      HWY_UNROLL(8)
      for (int k = 0; k < 8; ++k) {
        magnitudes[k] =
            hn::Mul(look_up(levels.level, 1 << (bits - 1), indices[k]), hn::Set(D(), step));
      }
    } else {
      const VI plane = kBits == 2 ? load_plane(planes + kRow) : hn::Zero(DI());
      HWY_UNROLL(8)
      for (int k = 0; k < 8; ++k) {
        const auto above = hn::RebindMask(D(), hn::TestBit(plane, hn::Set(DI(), 1 << k)));
        magnitudes[k] = kBits == 2 ? hn::IfThenElse(above, high, low) : low;
      }
    }
    const VI signs = load_plane(planes);
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      hn::StoreU(flip(magnitudes[k], signs, k), D(), block + group * kGroup + k * kRow + lane);
    }
  });
}

void expand(const NormalLevels& levels, int bits, const uint8_t* codes, float step, int size,
            float* block) {
  const auto own = bits == 1 ? expand_from<1> : bits == 2 ? expand_from<2> : expand_from<0>;
  own(levels, bits, codes, step, size, block);
}

void measure_rows(const float* block, RowParts parts, uint32_t* levels) {
  for (int part = 0, begin = 0; begin < parts.entries; ++part) {
    const int end = parts.begin(part + 1);
    V sums[4] = {hn::Zero(D()), hn::Zero(D()), hn::Zero(D()), hn::Zero(D())};
    const auto add = [&](int entry, V& sum) HWY_ATTR {
      const V value = hn::LoadU(D(), block + entry);
      sum = hn::MulAdd(value, value, sum);
    };
    int i = begin;
    for (; i + 4 * kLanes <= end; i += 4 * kLanes) {
      HWY_UNROLL(4)
      for (int k = 0; k < 4; ++k) add(i + k * kLanes, sums[k]);
    }
    for (; i + kLanes <= end; i += kLanes) add(i, sums[0]);
    float squares = i > begin ? total(sums) : 0;
    for (; i < end; ++i) squares += block[i] * block[i];
    levels[part] = RowSizes::level(squares, end - begin);
    begin = end;
  }
}

// A part's last vector may reach into the next part, which then writes over it.
void spread(const float* factors, RowParts parts, float* gains) {
  for (int part = 0, begin = 0; begin < parts.entries; ++part) {
    const int end = parts.begin(part + 1);
    const int stop = end < parts.entries ? end : round_up(end, kGroup);
    const V factor = hn::Set(D(), factors[part]);
    for (int i = begin; i < stop; i += kLanes) hn::StoreU(factor, D(), gains + i);
    begin = end;
  }
}

}  // namespace

const RotationKernels* rotation_table() {
  static constexpr RotationKernels kTable = {
      rotate,       unrotate, unrotate_into<Into::kSum>, unrotate_into<Into::kZeros>, round, expand,
      measure_rows, spread};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(rotation_table);

const RotationKernels& rotation_kernels() { return *HWY_DYNAMIC_DISPATCH(rotation_table)(); }

}  // namespace atomo::cpu
#endif
