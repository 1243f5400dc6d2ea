// Conversions of the gradient's types match the CPU's bit for bit. Every NaN is stored as the
// positive quiet one, since a GPU's arithmetic and a CPU's make different ones.
#pragma once

#include <cuda_fp16.h>

#include <cmath>

#include "kernels/cuda/block.h"

namespace atomo::cuda {

struct Half {
  uint16_t bits;
};
struct BFloat {
  uint16_t bits;
};

/// Calls `body` with a value of the dtype's own type.
template <class Body>
ATOMO_DEVICE void with_type(DType dtype, const Body& body) {
  if (dtype == DType::kFloat32) return body(float{});
  if (dtype == DType::kBFloat16) return body(BFloat{});
  if (dtype == DType::kFloat16) return body(Half{});
  body(double{});
}

ATOMO_DEVICE float widen(float value) { return value; }
ATOMO_DEVICE double widen(double value) { return value; }
ATOMO_DEVICE float widen(Half value) { return __half2float(__ushort_as_half(value.bits)); }
ATOMO_DEVICE float widen(BFloat value) { return bit_cast<float>(uint32_t{value.bits} << 16); }

/// Arithmetic on T is done in this type.
template <class T>
using Wide = std::conditional_t<std::is_same_v<T, double>, double, float>;

template <class T>
ATOMO_DEVICE T narrow(Wide<T> value) {
  const bool is_nan = value != value;
  if constexpr (std::is_same_v<T, double>) {
    return is_nan ? bit_cast<double>(uint64_t{0x7ff8} << 48) : value;
  } else if constexpr (std::is_same_v<T, Half>) {
    return {is_nan ? uint16_t{0x7e00} : __half_as_ushort(__float2half_rn(value))};
  } else {
    const uint32_t bits = is_nan ? kNanBits : bit_cast<uint32_t>(value);
    if constexpr (std::is_same_v<T, float>) {
      return bit_cast<float>(bits);
    } else {
      return {static_cast<uint16_t>((bits + (bits >> 16 & 1) + 0x7fff) >> 16)};
    }
  }
}

template <class T>
ATOMO_DEVICE Wide<T> largest_finite() {
  if constexpr (std::is_same_v<T, Half>) return 65504.0F;
  if constexpr (std::is_same_v<T, BFloat>) return 0x1.fep127F;
  if constexpr (std::is_same_v<T, float>) return 0x1.fffffep127F;
  if constexpr (std::is_same_v<T, double>) return 0x1.fffffffffffffp1023;
}

/// Saturating leaves a NaN as it is.
template <class T>
ATOMO_DEVICE T clamp_magnitude(T value, T limit) {
  return std::fabs(value) > limit ? std::copysign(limit, value) : value;
}

ATOMO_DEVICE uint32_t magnitude_bits(float value) {
  return bit_cast<uint32_t>(value) & kMagnitudeMask;
}

/// The exponent must not be above T's range. An exponent below that range gives zero.
template <class T>
ATOMO_DEVICE T power_of_two(int exponent) {
  if constexpr (std::is_same_v<T, double>) {
    return exponent < -1022 ? 0 : bit_cast<double>(static_cast<uint64_t>(exponent + 1023) << 52);
  } else {
    if (exponent >= -126) return bit_cast<float>((exponent + 127) << 23);
    return exponent < -149 ? 0 : bit_cast<float>(1 << (exponent + 149));
  }
}

/// This multiplies by 2^exponent in two factors, since that may lie beyond T's range.
template <class T>
class Scaling {
 public:
  ATOMO_DEVICE explicit Scaling(int exponent) {
    exponent = smaller(exponent, std::is_same_v<T, double> ? 2046 : 254);
    first_ = power_of_two<T>(exponent / 2);
    second_ = power_of_two<T>(exponent - exponent / 2);
  }
  ATOMO_DEVICE T operator()(T value) const { return value * first_ * second_; }

 private:
  T first_;
  T second_;
};

}  // namespace atomo::cuda
