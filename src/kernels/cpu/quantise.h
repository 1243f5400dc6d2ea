#pragma once

#include <cstdint>

#include "methods/quantised/layout.h"

namespace atomo::cpu {

/// A range is entries `first` to `first + count` of a piece.
struct Range {
  int64_t first;
  int64_t count;
};

/// `Code` is uint8_t up to 8 bits, and uint16_t for any width. `scales` are those of the whole
/// piece; the other arrays start at the range.
template <class Code>
struct LevelKernels {
  void (*round)(const QuantisedLayout& layout, Range range, const float* values,
                const float* scales, const uint32_t* noise, Code* codes);
  /// Adds `weight` times the codes' values to `sum`.
  void (*add)(const QuantisedLayout& layout, Range range, const Code* codes, const float* scales,
              float weight, float* sum);
  /// Does what `add` does, as if `sum` held zeros.
  decltype(add) start;
};

struct QuantiseKernels {
  /// Writes the scale of each block of `values`, which start at a block's start.
  void (*find_scales)(const QuantisedLayout& layout, const float* values, int64_t count,
                      float* scales);
  /// Returns the sum of norm_term over a part of a block with the given finite maximum.
  uint64_t (*sum_norm_terms)(const QuantisedLayout& layout, const float* values, int64_t count,
                             float maximum);
  LevelKernels<uint8_t> narrow;
  LevelKernels<uint16_t> wide;

  const LevelKernels<uint8_t>& levels(const uint8_t* /*codes*/) const { return narrow; }
  const LevelKernels<uint16_t>& levels(const uint16_t* /*codes*/) const { return wide; }
};

const QuantiseKernels& quantise_kernels();

}  // namespace atomo::cpu
