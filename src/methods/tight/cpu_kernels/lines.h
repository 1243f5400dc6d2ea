#pragma once

#include <cstdint>

#include "methods/tight/layout.h"

namespace atomo::cpu {

/// These work on one line of a matrix or of a factor, and touch nothing past `count`.
struct LineKernels {
  /// Returns a row's squared norm, and adds each value's share of that to its own of `shares`.
  float (*add_shares)(const float* values, int64_t count, float* shares);
  /// Computes to = values * weight * weights.
  void (*weigh)(const float* values, int64_t count, float weight, const float* weights, float* to);
  /// Reads signed bytes.
  void (*widen)(const int8_t* bytes, int64_t count, float* to);
  /// Returns the distance between levels that suits the values, or 0 if they are next to nothing.
  float (*fit_step)(const TightLayout& layout, const float* values, int64_t count);
  /// Writes the codes of the nearest levels. A step of 0 gives the level 0.
  void (*round)(const float* values, int64_t count, float step, int levels, uint8_t* codes);
  /// Writes the codes' levels, times `gain`.
  void (*expand)(const uint8_t* codes, int64_t count, int levels, float gain, float* to);
  /// Adds TightLayout::term of each product to `sum`, or to zero.
  void (*add_terms)(const float* products, int64_t count, float weighted_scale, float row_size,
                    const float* column_sizes, bool from_zero, float* sum);
};

const LineKernels& line_kernels();

}  // namespace atomo::cpu
