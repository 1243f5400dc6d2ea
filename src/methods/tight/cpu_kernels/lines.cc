#include "methods/tight/cpu_kernels/lines.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "methods/tight/cpu_kernels/lines.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

using D = Wide<float>;
using V = hn::Vec<D>;
constexpr int64_t kLanes = hn::MaxLanes(D());

// Calls `body` on each vector of the values. Zeros fill the last.
template <class Body>
HWY_INLINE void for_each_padded(const float* values, int64_t count, const Body& body) {
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) body(hn::LoadU(D(), values + i));
  if (i == count) return;
  float last[kLanes] = {};
  std::copy(values + i, values + count, last);
  body(hn::LoadU(D(), last));
}

HWY_INLINE float total_of(V sums) { return hn::GetLane(hn::SumOfLanes(D(), sums)); }

template <class Tag>
HWY_INLINE auto nearest_level(Tag d, hn::Vec<Tag> values, float inverse_step, int levels) {
  const auto top = hn::Set(d, static_cast<float>(levels));
  return hn::Round(hn::Clamp(hn::Mul(values, hn::Set(d, inverse_step)), hn::Neg(top), top));
}

float add_shares(const float* values, int64_t count, float* shares) {
  V sums = hn::Zero(D());
  for_each_padded(values, count, [&](V x) HWY_ATTR { sums = hn::Add(sums, hn::Mul(x, x)); });
  const float square = total_of(sums);
  const float weight = TightLayout::row_weight(square);
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto x = hn::LoadU(d, values + i);
    const auto sum = hn::MulAdd(hn::Mul(x, x), hn::Set(d, weight), hn::LoadU(d, shares + i));
    hn::StoreU(sum, d, shares + i);
  });
  return square;
}

void weigh(const float* values, int64_t count, float weight, const float* weights, float* to) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto both = hn::Mul(hn::Set(d, weight), hn::LoadU(d, weights + i));
    hn::StoreU(hn::Mul(hn::LoadU(d, values + i), both), d, to + i);
  });
}

void widen(const int8_t* bytes, int64_t count, float* to) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto whole = hn::PromoteTo(as<int32_t>(d), hn::LoadU(as<int8_t>(d), bytes + i));
    hn::StoreU(hn::ConvertTo(d, whole), d, to + i);
  });
}

float fit_step(const TightLayout& layout, const float* values, int64_t count) {
  V peaks = hn::Zero(D());
  for_each_padded(values, count, [&](V x) HWY_ATTR { peaks = hn::Max(peaks, hn::Abs(x)); });
  const float peak = hn::GetLane(hn::MaxOfLanes(D(), peaks));
  if (!(peak >= TightLayout::kLeastPeak)) return 0;

  V squares = hn::Zero(D());
  V fourths = hn::Zero(D());
  const V inverse_peak = hn::Set(D(), 1 / peak);
  for_each_padded(values, count, [&](V x) HWY_ATTR {
    const V share = hn::Mul(x, inverse_peak);
    const V square = hn::Mul(share, share);
    squares = hn::Add(squares, square);
    fourths = hn::MulAdd(square, square, fourths);
  });
  const float inverse_step = 1 / (peak * layout.first_step(total_of(squares), total_of(fourths)));

  V along = hn::Zero(D());
  V norm = hn::Zero(D());
  for_each_padded(values, count, [&](V x) HWY_ATTR {
    const V level = nearest_level(D(), x, inverse_step, layout.levels());
    along = hn::MulAdd(level, x, along);
    norm = hn::MulAdd(level, level, norm);
  });
  return total_of(along) / total_of(norm);
}

void round_to_codes(const float* values, int64_t count, float step, int levels, uint8_t* codes) {
  const float inverse_step = step > 0 ? 1 / step : 0;
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto level = nearest_level(d, hn::LoadU(d, values + i), inverse_step, levels);
    const auto code = hn::Add(hn::NearestInt(level), hn::Set(as<int32_t>(d), levels));
    hn::StoreU(hn::DemoteTo(as<uint8_t>(d), code), as<uint8_t>(d), codes + i);
  });
}

void expand(const uint8_t* codes, int64_t count, int levels, float gain, float* to) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto code = hn::PromoteTo(as<int32_t>(d), hn::LoadU(as<uint8_t>(d), codes + i));
    const auto level = hn::ConvertTo(d, hn::Sub(code, hn::Set(as<int32_t>(d), levels)));
    hn::StoreU(hn::Mul(level, hn::Set(d, gain)), d, to + i);
  });
}

void add_terms(const float* products, int64_t count, float weighted_scale, float row_size,
               const float* column_sizes, bool from_zero, float* sum) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto scaled = hn::Mul(hn::LoadU(d, products + i), hn::Set(d, weighted_scale * row_size));
    const auto term = hn::Mul(scaled, hn::LoadU(d, column_sizes + i));
    hn::StoreU(hn::Add(from_zero ? hn::Zero(d) : hn::LoadU(d, sum + i), term), d, sum + i);
  });
}

}  // namespace

const LineKernels* line_table() {
  static constexpr LineKernels kTable = {add_shares,     weigh,  widen,    fit_step,
                                         round_to_codes, expand, add_terms};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(line_table);

const LineKernels& line_kernels() { return *HWY_DYNAMIC_DISPATCH(line_table)(); }

}  // namespace atomo::cpu
#endif
