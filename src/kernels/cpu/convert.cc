#include "kernels/cpu/convert.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "core/portable.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/convert.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

// Each dtype loads to, and stores from, float lanes. The 16-bit ones use integer operations, since
// Highway's own conversions round, and treat inf, differently from target to target.
struct Float32 {
  using Stored = float;
  static constexpr float kLimit = std::numeric_limits<float>::max();

  template <class D>
  static HWY_INLINE auto load(D d, const float* from) {
    return hn::LoadU(d, from);
  }
  template <class D>
  static HWY_INLINE void store(hn::Vec<D> value, D d, float* to) {
    hn::StoreU(value, d, to);
  }
};

struct BFloat16 {
  using Stored = uint16_t;
  static constexpr float kLimit = 0x1.fep127F;

  template <class D>
  static HWY_INLINE auto load(D d, const uint16_t* from) {
    const auto bits = hn::PromoteTo(as<uint32_t>(d), hn::LoadU(as<uint16_t>(d), from));
    return hn::BitCast(d, hn::ShiftLeft<16>(bits));
  }
  template <class D>
  static HWY_INLINE void store(hn::Vec<D> value, D d, uint16_t* to) {
    const auto du = as<uint32_t>(d);
    const auto bits = hn::IfThenElse(hn::RebindMask(du, hn::Eq(value, value)),
                                     hn::BitCast(du, value), hn::Set(du, kNanBits));
    const auto odd = hn::And(hn::ShiftRight<16>(bits), hn::Set(du, 1));
    const auto rounded = hn::ShiftRight<16>(hn::Add(hn::Add(bits, odd), hn::Set(du, 0x7fff)));
    hn::StoreU(hn::DemoteTo(as<uint16_t>(d), hn::BitCast(as<int32_t>(d), rounded)), as<uint16_t>(d),
               to);
  }
};

struct Float16 {
  using Stored = uint16_t;
  static constexpr float kLimit = 65504.0F;
  static constexpr int32_t kRebias = (127 - 15) << 23;

  template <class D>
  static HWY_INLINE auto load(D d, const uint16_t* from) {
    const auto di = as<int32_t>(d);
    const auto half = hn::PromoteTo(di, hn::LoadU(as<uint16_t>(d), from));
    const auto magnitude = hn::And(half, hn::Set(di, 0x7fff));
    const auto rebias = hn::IfThenElse(hn::Gt(magnitude, hn::Set(di, 0x7bff)),
                                       hn::Set(di, 2 * kRebias), hn::Set(di, kRebias));
    const auto normal = hn::Add(hn::ShiftLeft<13>(magnitude), rebias);
    const auto denormal = hn::Mul(hn::ConvertTo(d, magnitude), hn::Set(d, 0x1p-24F));
    const auto bits =
        hn::IfThenElse(hn::Lt(magnitude, hn::Set(di, 0x400)), hn::BitCast(di, denormal), normal);
    return hn::BitCast(d, hn::Or(bits, hn::ShiftLeft<16>(hn::Xor(half, magnitude))));
  }
  template <class D>
  static HWY_INLINE void store(hn::Vec<D> value, D d, uint16_t* to) {
    const auto di = as<int32_t>(d);
    const auto magnitude = hn::BitCast(di, hn::Abs(value));
    const auto bounded = hn::Min(magnitude, hn::BitCast(di, hn::Set(d, 65536.0F)));
    const auto odd = hn::And(hn::ShiftRight<13>(bounded), hn::Set(di, 1));
    const auto normal =
        hn::ShiftRight<13>(hn::Add(hn::Add(bounded, odd), hn::Set(di, 0xfff - kRebias)));
    // Adding 0.5 rounds to a multiple of 2^-24, and leaves that multiple in the low bits.
    const auto shifted = hn::Add(hn::Abs(value), hn::Set(d, 0.5F));
    const auto denormal = hn::Sub(hn::BitCast(di, shifted), hn::BitCast(di, hn::Set(d, 0.5F)));
    auto half =
        hn::IfThenElse(hn::Lt(magnitude, hn::BitCast(di, hn::Set(d, 0x1p-14F))), denormal, normal);
    half = hn::Or(half, hn::And(hn::ShiftRight<16>(hn::BitCast(di, value)), hn::Set(di, 0x8000)));
    half = hn::IfThenElse(hn::Gt(magnitude, hn::Set(di, int32_t{kInfinityBits})),
                          hn::Set(di, 0x7e00), half);
    hn::StoreU(hn::DemoteTo(as<uint16_t>(d), half), as<uint16_t>(d), to);
  }
};

// This holds 2^exponent as two factors, since it may lie beyond T's range where the product does
// not.
template <class T>
struct PowerOfTwo {
  explicit PowerOfTwo(int exponent) {
    constexpr int kMost = 2 * (std::numeric_limits<T>::max_exponent - 1);
    exponent = std::min(exponent, kMost);
    first = std::ldexp(T{1}, exponent / 2);
    second = std::ldexp(T{1}, exponent - exponent / 2);
  }
  T first;
  T second;
};

template <class D, class V>
HWY_INLINE V clamp_magnitude(D d, V value, hn::TFromD<D> limit) {
  const V bound = hn::Set(d, limit);
  return hn::IfThenElse(hn::Gt(hn::Abs(value), bound), hn::CopySignToAbs(bound, value), value);
}

template <class Type>
void load_as(const std::byte* from, int64_t count, int exponent, float* to) {
  const auto* stored = reinterpret_cast<const typename Type::Stored*>(from);
  const PowerOfTwo<float> scale(exponent);
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto value = hn::Mul(Type::load(d, stored + i), hn::Set(d, scale.first));
    hn::StoreU(hn::Mul(value, hn::Set(d, scale.second)), d, to + i);
  });
}

void load(const std::byte* from, DType dtype, int64_t count, int exponent, float* to) {
  if (dtype == DType::kFloat32) return load_as<Float32>(from, count, exponent, to);
  if (dtype == DType::kFloat16) return load_as<Float16>(from, count, exponent, to);
  if (dtype == DType::kBFloat16) return load_as<BFloat16>(from, count, exponent, to);
  const auto* values = reinterpret_cast<const double*>(from);
  const PowerOfTwo<double> scale(exponent);
  for (int64_t i = 0; i < count; ++i) {
    to[i] = static_cast<float>(values[i] * scale.first * scale.second);
  }
}

template <class Type>
void store_as(const float* from, int64_t count, int exponent, bool saturate, std::byte* to) {
  auto* stored = reinterpret_cast<typename Type::Stored*>(to);
  const float limit = saturate ? Type::kLimit : HUGE_VALF;
  if (exponent == 0) {
    return for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
      Type::store(clamp_magnitude(d, hn::LoadU(d, from + i), limit), d, stored + i);
    });
  }
  const PowerOfTwo<float> scale(exponent);
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto value = hn::Mul(hn::LoadU(d, from + i), hn::Set(d, scale.first));
    Type::store(clamp_magnitude(d, hn::Mul(value, hn::Set(d, scale.second)), limit), d, stored + i);
  });
}

void store(const float* from, int64_t count, int exponent, bool saturate, DType dtype,
           std::byte* to) {
  if (dtype == DType::kFloat32) return store_as<Float32>(from, count, exponent, saturate, to);
  if (dtype == DType::kFloat16) return store_as<Float16>(from, count, exponent, saturate, to);
  if (dtype == DType::kBFloat16) return store_as<BFloat16>(from, count, exponent, saturate, to);
  auto* values = reinterpret_cast<double*>(to);
  const PowerOfTwo<double> scale(exponent);
  const double limit = saturate ? std::numeric_limits<double>::max() : HUGE_VAL;
  for (int64_t i = 0; i < count; ++i) {
    const double value = from[i] * scale.first * scale.second;
    values[i] = std::abs(value) > limit ? std::copysign(limit, value) : value;
  }
}

// Compares bits, which order as magnitudes do. The compiler vectorises this for each target.
template <class Bits>
Bits max_magnitude_bits(const std::byte* data, int64_t count) {
  Bits largest = 0;
  for (int64_t i = 0; i < count; ++i) {
    Bits bits;
    memcpy(&bits, data + i * sizeof(Bits), sizeof(Bits));
    largest = std::max<Bits>(largest, bits & std::numeric_limits<Bits>::max());
  }
  return largest;
}

double max_magnitude(const std::byte* data, DType dtype, int64_t count) {
  if (dtype == DType::kFloat64) return bit_cast<double>(max_magnitude_bits<int64_t>(data, count));
  if (dtype == DType::kFloat32) return bit_cast<float>(max_magnitude_bits<int32_t>(data, count));
  const auto bits = static_cast<uint16_t>(max_magnitude_bits<int16_t>(data, count));
  const hn::CappedTag<float, 1> one;
  return hn::GetLane(dtype == DType::kFloat16 ? Float16::load(one, &bits)
                                              : BFloat16::load(one, &bits));
}

template <class T>
void add(const T* values, int64_t count, T weight, bool saturate, T* sum) {
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  const T limit = saturate ? std::numeric_limits<T>::max() : kInfinity;
  for (int64_t i = 0; i < count; ++i) {
    const T total = sum[i] + weight * values[i];
    const bool overflowed =
        (std::abs(total) > limit) & (std::abs(sum[i]) <= limit) & (std::abs(values[i]) <= limit);
    sum[i] = overflowed ? std::copysign(limit, total) : total;
  }
}

}  // namespace

const ConvertKernels* convert_table() {
  static constexpr ConvertKernels kTable = {load, store, max_magnitude, add<float>, add<double>};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(convert_table);

const ConvertKernels& convert_kernels() { return *HWY_DYNAMIC_DISPATCH(convert_table)(); }

}  // namespace atomo::cpu
#endif
