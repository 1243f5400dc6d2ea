// These are the steps of a rotation that stay within one thread's registers.
#pragma once

#include "kernels/cuda/block.h"

namespace atomo::cuda {

/// Negates a value if the given bit of `signs` is set.
ATOMO_DEVICE float flip(float value, uint32_t signs, int bit) {
  return (signs >> bit & 1) != 0 ? -value : value;
}

ATOMO_DEVICE void butterfly(float& low, float& high) {
  const float sum = low + high;
  high = low - high;
  low = sum;
}

/// Applies all the butterflies of each distance in turn.
template <int kDistance, int... kLater, int kCount>
ATOMO_DEVICE void mix(float (&values)[kCount]) {
  ATOMO_UNROLL
  for (int i = 0; i < kCount; ++i) {
    if ((i & kDistance) == 0) butterfly(values[i], values[i | kDistance]);
  }
  if constexpr (sizeof...(kLater) > 0) mix<kLater...>(values);
}

}  // namespace atomo::cuda
