// Host and device code share these helpers. Arithmetic in ATOMO_HD functions gives the same bits on
// both, because every target is built without contraction of a * b + c into a fused operation.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

#ifdef __CUDACC__
#define ATOMO_HD __host__ __device__
#else
#define ATOMO_HD
#endif

namespace atomo {

template <class T>
ATOMO_HD constexpr T ceil_div(T value, T divisor) {
  return (value + divisor - 1) / divisor;
}

template <class T>
ATOMO_HD constexpr T round_up(T value, T multiple) {
  return ceil_div(value, multiple) * multiple;
}

template <class To, class From>
ATOMO_HD inline To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

/// A float's bits without the sign order as its magnitude does, with inf and NaN on top.
inline constexpr uint32_t kMagnitudeMask = 0x7fffffffU;
inline constexpr uint32_t kInfinityBits = 0x7f800000U;
inline constexpr uint32_t kNanBits = 0x7fc00000U;

}  // namespace atomo
