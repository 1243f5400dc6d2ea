// These functions compute x^y from the four basic operations. A libm and a GPU round pow
// differently; this does not, so lq's payloads are the same bytes everywhere. The relative error is
// about 1e-6.
#pragma once

#include "core/portable.h"

namespace atomo {

/// `x` must be positive. Zero and denormals give about -127.
ATOMO_HD inline float portable_log2(float x) {
  constexpr int32_t kRootHalfBits = 0x3f3504f3;
  const auto bits = bit_cast<int32_t>(x);
  const int32_t exponent = (bits - kRootHalfBits) >> 23;
  const auto mantissa = bit_cast<float>(bits - exponent * (1 << 23));
  const float t = (mantissa - 1) / (mantissa + 1);
  const float u = t * t;
  const float series = 1 + u * (1.0F / 3 + u * (1.0F / 5 + u * (1.0F / 7 + u * (1.0F / 9))));
  return static_cast<float>(exponent) + 2.8853900818F * t * series;
}

/// `y` must be below 127. Anything under -100 counts as -100.
ATOMO_HD inline float portable_exp2(float y) {
  const float bounded = y > -100 ? y : -100;
  const int32_t whole = static_cast<int32_t>(bounded + 128.5F) - 128;
  const float t = (bounded - static_cast<float>(whole)) * 0.6931471806F;
  const float tail = 1.0F / 24 + t * (1.0F / 120 + t * (1.0F / 720 + t * (1.0F / 5040)));
  const float series = 1 + t * (1 + t * (0.5F + t * (1.0F / 6 + t * tail)));
  return series * bit_cast<float>((whole + 127) << 23);
}

ATOMO_HD inline float portable_pow(float x, float y) { return portable_exp2(y * portable_log2(x)); }

}  // namespace atomo
