#include "methods/hadamard/cpu_kernels/rotation.h"

#include <array>
#include <type_traits>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "methods/hadamard/cpu_kernels/rotation.cc"
#include <hwy/foreach_target.h>

#include "methods/hadamard/cpu_kernels/butterflies-inl.h"
#include "methods/hadamard/cpu_kernels/rounding-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace hadamard {
namespace {

// Prefetching this many floats or bytes of codes ahead loads the next blocks while this one is
// worked on.
constexpr int kPrefetchDistance = 2048;

// Negates the lanes in which `signs` is negative.
HWY_INLINE V flip(V value, VI signs) {
  const VI sign = hn::And(signs, hn::Set(DI(), INT32_MIN));
  return hn::BitCast(D(), hn::Xor(hn::BitCast(DI(), value), sign));
}

// Returns -1 where the plane has the row's bit, and 1 elsewhere.
HWY_INLINE V sign_of_row(VI plane, int row) {
  const V one = hn::Set(D(), 1);
  if constexpr (kLanes < 8) return flip(one, hn::ShiftLeftSame(plane, 31 - row));
  // Three rows share a shift, since each picks by another bit of the index.
  const V by_bit = flip(one, hn::ShiftLeftSame(hn::Iota(DI(), 0), 31 - row % 3));
  return pick_lanes(by_bit, hn::ShiftRightSame(plane, row / 3 * 3));
}

// Only on AVX2 does the product take fewer instructions than the shift.
HWY_INLINE void flip(Strip& strip, VI plane) {
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) {
    strip[k] = kLanes == 8 ? hn::Mul(strip[k], sign_of_row(plane, k))
                           : flip(strip[k], hn::ShiftLeftSame(plane, 31 - k));
  }
}

HWY_INLINE void apply_gains(Strip& strip, const float* gains, int first) {
  if (gains == nullptr) return;
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) {
    strip[k] = hn::Mul(strip[k], hn::LoadU(D(), gains + first + k * kRow));
  }
}

HWY_INLINE void store_strip(const Strip& strip, float* to) {
  HWY_UNROLL(8)
  for (int k = 0; k < 8; ++k) hn::StoreU(strip[k], D(), to + k * kRow);
}

// The strips of a group share out its eight cache lines.
HWY_INLINE void prefetch_ahead(const float* group, int lane) {
  HWY_UNROLL(8)
  for (int i = 0; i < 8 * kLanes; i += kRow) {
    hwy::Prefetch(group + 8 * lane + i + kPrefetchDistance);
  }
}

HWY_FLATTEN void rotate(const float* from, const float* gains, const uint8_t* signs, int size,
                        float* to) {
  const auto load = [=](int group, int lane, Strip& strip) HWY_ATTR {
    const int first = group * kGroup + lane;
    if (from != to) prefetch_ahead(from + group * kGroup, lane);
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) strip[k] = hn::LoadU(D(), from + first + k * kRow);
    apply_gains(strip, gains, first);
    flip(strip, load_plane(signs + group * kRow + lane));
    mix_lanes<kHalf>(strip);
  };
  mix_within_strips(size, load, [=](int group, int lane, Strip& strip) HWY_ATTR {
    store_strip(strip, to + group * kGroup + lane);
  });
  mix_across_strips(to, size);
}

// Calls `body` with the bits as a constant if they are at most 4 and their levels fit in a vector,
// and with the constant 0 otherwise.
template <int kBits = 4, class Body>
HWY_INLINE auto with_constant(int bits, const Body& body) {
  if constexpr (kBits == 0) {
    return body(std::integral_constant<int, 0>());
  } else {
    if constexpr (1 << (kBits - 1) <= kLanes) {
      if (bits == kBits) return body(std::integral_constant<int, kBits>());
    }
    return with_constant<kBits - 1>(bits, body);
  }
}

HadamardLayout::Fit round(const NormalLevels& levels, int bits, const float* block, int size,
                          uint8_t* codes) {
  const auto kernel = with_constant(bits, [](auto own) { return &round_to<own()>; });
  return kernel(levels, bits, block, size, codes);
}

// Gives each entry a byte with its magnitude's index, and with `sign_bit` if it is negative.
HWY_INLINE void join_planes(const uint8_t* planes, int bits, int sign_bit, int size,
                            int8_t* codes) {
  const Wide<int8_t> d;
  constexpr int kBytes = hn::MaxLanes(d);
  alignas(64) static constexpr auto kRowBits = [] {
    std::array<int8_t, kGroup> row_bits{};
    for (int i = 0; i < kGroup; ++i) row_bits[i] = static_cast<int8_t>(1 << i / kRow);
    return row_bits;
  }();
  for (int group = 0; group < size / kGroup; ++group) {
    const auto* own = reinterpret_cast<const int8_t*>(planes) + group * bits * kRow;
    hwy::Prefetch(own + kPrefetchDistance);
    HWY_UNROLL(4)
    for (int i = 0; i < kGroup; i += kBytes) {
      auto code = hn::Zero(d);
      for (int plane = 0; plane < bits; ++plane) {
        const auto bytes = hn::LoadDup128(d, own + plane * kRow + i % kRow);
        const auto bit = static_cast<int8_t>(plane == 0 ? sign_bit : 1 << (bits - 1 - plane));
        code = add_where(hn::TestBit(bytes, hn::Load(d, &kRowBits[i])), code, hn::Set(d, bit));
      }
      hn::Store(code, d, codes + group * kGroup + i);
    }
  }
}

// Sets `block` to the levels that the codes stand for, mixed across strips.
template <int kBits>
HWY_NOINLINE HWY_FLATTEN void expand(const NormalLevels& HWY_RESTRICT levels,
                                     const CodedBlock& coded, float* HWY_RESTRICT block) {
  const int bits = kBits > 0 ? kBits : coded.bits;
  const int count = 1 << (bits - 1);
  const V step = hn::Set(D(), coded.step);
  // Where the levels of both signs fit in a vector, a code is one index into it.
  constexpr bool kBothSigns = kBits > 0 && 1 << kBits <= kLanes;
  const VI lane = hn::Iota(DI(), 0);
  const V both_signs =
      flip(look_up(levels.level, count, step, hn::And(lane, hn::Set(DI(), count - 1))),
           hn::ShiftLeftSame(lane, 32 - bits));
  alignas(64) int8_t codes[kBlock];
  join_planes(coded.codes, bits, kBothSigns ? count : 0x80, coded.size, codes);
  const auto value_at = [&](int entry) HWY_ATTR {
    const VI code = hn::PromoteTo(DI(), hn::LoadU(as<int8_t>(D()), codes + entry));
    if constexpr (kBothSigns) return pick_lanes(both_signs, code);
    const VI index = count > kLanes ? hn::And(code, hn::Set(DI(), 0x7f)) : code;
    return flip(look_up(levels.level, count, step, index), code);
  };
  if (kBits > 0 && coded.size == kBlock) return mix_across_strips<8>(value_at, block);
  for (int i = 0; i < coded.size; i += kLanes) hn::StoreU(value_at(i), D(), block + i);
  mix_across_strips(block, coded.size);
}

template <bool kFromZero>
HWY_NOINLINE HWY_FLATTEN void add_unrotated(const float* block, const CodedBlock& coded,
                                            float* sum) {
  const float* gains = coded.gains;
  const uint8_t* signs = coded.signs[0];
  mix_within_strips(block, coded.size, [=](int group, int lane, Strip& strip) HWY_ATTR {
    const int first = group * kGroup + lane;
    if (kFromZero) prefetch_ahead(sum + group * kGroup, lane);
    apply_gains(strip, gains, first);
    const VI plane = load_plane(signs + group * kRow + lane);
    HWY_UNROLL(8)
    for (int k = 0; k < 8; ++k) {
      float* out = sum + first + k * kRow;
      const V before = kFromZero ? hn::Zero(D()) : hn::LoadU(D(), out);
      hn::StoreU(hn::MulAdd(strip[k], sign_of_row(plane, k), before), D(), out);
    }
  });
}

// A round's transpose mixes across strips, mixes within them, and flips the signs.
HWY_FLATTEN void decode(const NormalLevels& levels, const CodedBlock& coded, bool from_zero,
                        float* sum) {
  alignas(64) float block[kBlock];
  with_constant(coded.bits, [](auto own) { return &expand<own()>; })(levels, coded, block);
  if (const uint8_t* signs = coded.signs[1]) {
    mix_within_strips(block, coded.size, [&](int group, int lane, Strip& strip) HWY_ATTR {
      flip(strip, load_plane(signs + group * kRow + lane));
      store_strip(strip, block + group * kGroup + lane);
    });
    mix_across_strips(block, coded.size);
  }
  (from_zero ? add_unrotated<true> : add_unrotated<false>)(block, coded, sum);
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
}  // namespace hadamard

const RotationKernels* rotation_table() {
  static constexpr RotationKernels kTable = {hadamard::rotate, hadamard::round, hadamard::decode,
                                             hadamard::measure_rows, hadamard::spread};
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
