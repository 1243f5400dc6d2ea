#include "kernels/cpu/quantise.h"

#include <algorithm>

#include "methods/quantised/layout.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/quantise.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

// Prefetching this many floats ahead overlaps memory reads with the rounding of earlier entries.
constexpr int64_t kPrefetchDistance = 2048;

HWY_INLINE uint32_t max_magnitude_bits(const float* values, int64_t count) {
  const Wide<float> d;
  const auto di = as<int32_t>(d);
  const auto lanes = static_cast<int64_t>(hn::Lanes(d));
  auto even = hn::Zero(di);
  auto odd = hn::Zero(di);
  int64_t i = 0;
  HWY_UNROLL(4)
  for (; i + 2 * lanes <= count; i += 2 * lanes) {
    even = hn::Max(even, hn::BitCast(di, hn::Abs(hn::LoadU(d, values + i))));
    odd = hn::Max(odd, hn::BitCast(di, hn::Abs(hn::LoadU(d, values + i + lanes))));
  }
  auto largest = static_cast<uint32_t>(hn::GetLane(hn::MaxOfLanes(di, hn::Max(even, odd))));
  for (; i < count; ++i)
    largest = std::max(largest, bit_cast<uint32_t>(values[i]) & kMagnitudeMask);
  return largest;
}

// The compiler vectorises the layout's own arithmetic, so there is no second copy to keep equal.
HWY_FLATTEN uint64_t sum_norm_terms(const QuantisedLayout& layout, const float* values,
                                    int64_t count, float maximum) {
  const QuantisedLayout own = layout;
  const Normaliser to_unit = Normaliser::of(maximum, 1);
  uint64_t sum = 0;
  for (int64_t i = 0; i < count; ++i) sum += own.norm_term(values[i], to_unit);
  return sum;
}

void find_scales(const QuantisedLayout& layout, const float* values, int64_t count, float* scales) {
  for (int64_t begin = 0; begin < count; begin += layout.block) {
    const int64_t size = std::min(layout.block, count - begin);
    const uint32_t bits = max_magnitude_bits(values + begin, size);
    auto scale = bit_cast<float>(bits < kInfinityBits ? bits : kNanBits);
    if (!layout.uses_max_norm() && bits < kInfinityBits) {
      scale = layout.scale_from_terms(scale, sum_norm_terms(layout, values + begin, size, scale));
    }
    *scales++ = scale;
  }
}

// Calls `body(block, offset, size)` for each part of a block that lies within the range.
template <class Body>
HWY_INLINE void for_each_block(int64_t block_size, Range range, const Body& body) {
  int64_t block = range.first / block_size;
  for (int64_t begin = 0; begin < range.count; ++block) {
    const int64_t end = std::min((block + 1) * block_size - range.first, range.count);
    body(block, begin, end - begin);
    begin = end;
  }
}

// The values must fit in an integer. Highway's own conversion guards against overflow, at four
// times the cost.
template <class V>
HWY_INLINE auto truncate(V value) {
  const auto di = as<int32_t>(hn::DFromV<V>());
#if HWY_TARGET == HWY_AVX2
  if constexpr (sizeof(V) == 32) {
    return hn::Vec<decltype(di)>{_mm256_cvttps_epi32(value.raw)};
  } else
#elif HWY_TARGET <= HWY_AVX3
  if constexpr (sizeof(V) == 64) {
    return hn::Vec<decltype(di)>{_mm512_maskz_cvttps_epi32(0xffff, value.raw)};
  } else
#endif
    return hn::ConvertTo(di, value);
}

// Narrows four vectors of int32 to one of bytes, with saturation, for the price of narrowing one.
#if HWY_TARGET == HWY_AVX2
HWY_INLINE hn::Vec256<int8_t> narrow(const hn::Vec256<int32_t> (&four)[4]) {
  const __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(four[0].raw, four[1].raw),
                                           _mm256_packs_epi32(four[2].raw, four[3].raw));
  return {_mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7))};
}
#elif HWY_TARGET <= HWY_AVX3
HWY_INLINE hn::Vec512<int8_t> narrow(const hn::Vec512<int32_t> (&four)[4]) {
  const __m512i bytes = _mm512_packs_epi16(_mm512_packs_epi32(four[0].raw, four[1].raw),
                                           _mm512_packs_epi32(four[2].raw, four[3].raw));
  const __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
  return {_mm512_maskz_permutexvar_epi32(0xffff, order, bytes)};
}
#endif

// Stores level + levels, within 0 to 2 * levels, for as many whole vectors of codes as the target
// can narrow from `level_at(tag, i)`, and returns their count.
template <class Code, class LevelAt>
HWY_INLINE int64_t store_codes_in_bulk([[maybe_unused]] int64_t count, [[maybe_unused]] int levels,
                                       [[maybe_unused]] Code* codes,
                                       [[maybe_unused]] const LevelAt& level_at) {
  int64_t i = 0;
#if HWY_TARGET <= HWY_AVX2
  if constexpr (sizeof(Code) == 1) {
    const Wide<float> d;
    const Wide<int8_t> bytes;
    constexpr int64_t kLanes = hn::MaxLanes(d);
    const auto most = hn::Set(bytes, static_cast<int8_t>(levels));
    for (; i + 4 * kLanes <= count; i += 4 * kLanes) {
      const auto level = narrow({level_at(d, i), level_at(d, i + kLanes),
                                 level_at(d, i + 2 * kLanes), level_at(d, i + 3 * kLanes)});
      hn::StoreU(hn::Add(hn::Clamp(level, hn::Neg(most), most), most), bytes,
                 reinterpret_cast<int8_t*>(codes + i));
    }
  }
#endif
  return i;
}

template <bool kBoosted, class Code>
HWY_INLINE void round_block(const QuantisedLayout& layout, Normaliser to_fixed, const float* values,
                            const uint32_t* noise, int64_t count, Code* codes) {
  const int fraction_bits = layout.fraction_bits();
  const auto level_at = [=](auto d, int64_t i) HWY_ATTR {
    const auto di = as<int32_t>(d);
    if (i % 16 == 0) hwy::Prefetch(values + i + kPrefetchDistance);
    auto value = hn::LoadU(d, values + i);
    if constexpr (kBoosted) value = hn::Mul(value, hn::Set(d, to_fixed.boost));
    const auto fixed = truncate(hn::Mul(value, hn::Set(d, to_fixed.factor)));
    const auto dither =
        hn::ShiftRightSame(hn::LoadU(as<uint32_t>(d), noise + i), 32 - fraction_bits);
    return hn::ShiftRightSame(hn::Add(fixed, hn::BitCast(di, dither)), fraction_bits);
  };
  const int levels = layout.levels;
  const int64_t done = store_codes_in_bulk(count, levels, codes, level_at);
  if (done == count) return;
  for_each_vector<float>(count - done, [=](auto d, int64_t i) HWY_ATTR {
    const auto most = hn::Set(as<int32_t>(d), levels);
    const auto code = hn::Add(hn::Min(level_at(d, done + i), most), most);
    // The demotion saturates at 0.
    hn::StoreU(hn::DemoteTo(as<Code>(d), code), as<Code>(d), codes + done + i);
  });
}

template <class Code>
HWY_FLATTEN void round(const QuantisedLayout& shared, Range range, const float* values,
                       const float* scales, const uint32_t* noise, Code* codes) {
  const QuantisedLayout layout = shared;  // A local cannot alias the codes.
  for_each_block(layout.block, range, [=](int64_t block, int64_t begin, int64_t size) HWY_ATTR {
    if (std::isnan(scales[block])) {
      std::fill_n(codes + begin, size, static_cast<Code>(layout.levels));
    } else if (const Normaliser to_fixed = layout.to_fixed_point(scales[block]);
               to_fixed.boost == 1) {
      round_block<false>(layout, to_fixed, values + begin, noise + begin, size, codes + begin);
    } else {
      round_block<true>(layout, to_fixed, values + begin, noise + begin, size, codes + begin);
    }
  });
}

template <bool kFromZero, bool kShrunk, class Code>
HWY_INLINE void add_block(int levels, LevelStep step, const Code* codes, int64_t count,
                          float* sum) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto di = as<int32_t>(d);
    // The sum may be the gradient itself, so its next ranges are prefetched.
    if (kFromZero && i % 16 == 0) hwy::Prefetch(sum + i + kPrefetchDistance);
    const auto code = hn::PromoteTo(di, hn::LoadU(as<Code>(d), codes + i));
    const auto level = hn::ConvertTo(d, hn::Sub(code, hn::Set(di, levels)));
    auto value = hn::Mul(level, hn::Set(d, step.size));
    if constexpr (kShrunk) value = hn::Mul(value, hn::Set(d, step.shrink));
    hn::StoreU(hn::Add(kFromZero ? hn::Zero(d) : hn::LoadU(d, sum + i), value), d, sum + i);
  });
}

template <bool kFromZero, class Code>
HWY_FLATTEN void add(const QuantisedLayout& shared, Range range, const Code* codes,
                     const float* scales, float weight, float* sum) {
  const QuantisedLayout layout = shared;
  for_each_block(layout.block, range, [=](int64_t block, int64_t begin, int64_t size) HWY_ATTR {
    if (const auto step = LevelStep::of(layout, scales[block], weight); step.shrink == 1) {
      add_block<kFromZero, false>(layout.levels, step, codes + begin, size, sum + begin);
    } else {
      add_block<kFromZero, true>(layout.levels, step, codes + begin, size, sum + begin);
    }
  });
}

}  // namespace

const QuantiseKernels* quantise_table() {
  static constexpr QuantiseKernels kTable = {
      find_scales,
      sum_norm_terms,
      {round<uint8_t>, add<false, uint8_t>, add<true, uint8_t>},
      {round<uint16_t>, add<false, uint16_t>, add<true, uint16_t>}};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(quantise_table);

const QuantiseKernels& quantise_kernels() { return *HWY_DYNAMIC_DISPATCH(quantise_table)(); }

}  // namespace atomo::cpu
#endif
