#pragma once

#include <cstddef>
#include <cstdint>

#include "atomo/tensor.h"

namespace atomo::cpu {

/// These convert between a gradient's dtype and the float32 that codecs work in.
struct ConvertKernels {
  /// Sets to = from * 2^exponent.
  void (*load)(const std::byte* from, DType dtype, int64_t count, int exponent, float* to);
  /// Sets to = from * 2^exponent, rounded to nearest. With `saturate`, only a NaN comes out
  /// non-finite.
  void (*store)(const float* from, int64_t count, int exponent, bool saturate, DType dtype,
                std::byte* to);
  /// Returns the largest magnitude, which is inf or NaN if any entry is.
  double (*max_magnitude)(const std::byte* data, DType dtype, int64_t count);
  /// Adds weight * values to `sum`. With `saturate`, finite terms give a finite sum.
  void (*add_float)(const float* values, int64_t count, float weight, bool saturate, float* sum);
  void (*add_double)(const double* values, int64_t count, double weight, bool saturate,
                     double* sum);
};

/// Returns the kernels for the best vector target of this machine.
const ConvertKernels& convert_kernels();

}  // namespace atomo::cpu
