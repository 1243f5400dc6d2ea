#include "kernels/cpu/quantise.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/quantise.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

HWY_INLINE uint32_t max_magnitude_bits(const float* values, int64_t count) {
  const Wide<float> d;
  const auto di = as<int32_t>(d);
  const auto lanes = static_cast<int64_t>(hn::Lanes(d));
  auto even = hn::Zero(di);
  auto odd = hn::Zero(di);
  int64_t i = 0;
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

template <class Code>
void round(const QuantisedLayout& shared, Range range, const float* values, const float* scales,
           const uint32_t* noise, Code* codes) {
  const QuantisedLayout layout = shared;  // A local cannot alias the codes.
  const int fraction_bits = layout.fraction_bits();
  for_each_block(layout.block, range, [=](int64_t block, int64_t begin, int64_t size) HWY_ATTR {
    if (std::isnan(scales[block])) {
      std::fill_n(codes + begin, size, static_cast<Code>(layout.levels));
      return;
    }
    const Normaliser to_fixed = layout.to_fixed_point(scales[block]);
    for_each_vector<float>(size, [=](auto d, int64_t offset) HWY_ATTR {
      const int64_t i = begin + offset;
      const auto di = as<int32_t>(d);
      const auto dc = as<Code>(d);
      // The next range arrives from memory while this one is rounded.
      hwy::Prefetch(values + i + range.count);
      const auto boosted = hn::Mul(hn::LoadU(d, values + i), hn::Set(d, to_fixed.boost));
      const auto fixed = hn::ConvertTo(di, hn::Mul(boosted, hn::Set(d, to_fixed.factor)));
      const auto dither =
          hn::ShiftRightSame(hn::LoadU(as<uint32_t>(d), noise + i), 32 - fraction_bits);
      const auto sum = hn::Add(hn::Add(fixed, hn::Set(di, layout.levels << fraction_bits)),
                               hn::BitCast(di, dither));
      const auto code =
          hn::Min(hn::ShiftRightSame(sum, fraction_bits), hn::Set(di, 2 * layout.levels));
      hn::StoreU(hn::DemoteTo(dc, code), dc, codes + i);  // Saturates at zero.
    });
  });
}

template <class Code>
void add(const QuantisedLayout& shared, Range range, const Code* codes, const float* scales,
         float weight, float* sum) {
  const QuantisedLayout layout = shared;
  for_each_block(layout.block, range, [=](int64_t block, int64_t begin, int64_t size) HWY_ATTR {
    const float step = layout.step(scales[block], weight);
    for_each_vector<float>(size, [=](auto d, int64_t offset) HWY_ATTR {
      const int64_t i = begin + offset;
      const auto di = as<int32_t>(d);
      const auto code = hn::PromoteTo(di, hn::LoadU(as<Code>(d), codes + i));
      const auto level = hn::ConvertTo(d, hn::Sub(code, hn::Set(di, layout.levels)));
      hn::StoreU(hn::Add(hn::LoadU(d, sum + i), hn::Mul(level, hn::Set(d, step))), d, sum + i);
    });
  });
}

}  // namespace

const QuantiseKernels* quantise_table() {
  static constexpr QuantiseKernels kTable = {find_scales,
                                             sum_norm_terms,
                                             {round<uint8_t>, add<uint8_t>},
                                             {round<uint16_t>, add<uint16_t>}};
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
