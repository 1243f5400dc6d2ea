#pragma once

#include <cstdint>

#include "methods/hadamard/layout.h"
#include "methods/hadamard/normal_levels.h"

namespace atomo::cpu {

/// A block's entries are `step` times the levels of its codes, rotated back, times any `gains`.
struct CodedBlock {
  int size;
  int bits;
  const uint8_t* codes;
  float step;
  const uint8_t* signs[2];  ///< These are each round's. The second is null if there is one round.
  const float* gains;
};

/// Each kernel takes one block of a HadamardLayout, of `size` entries. `signs` and `codes` start at
/// its first group. `gains` is null, or has a factor for each entry.
///
/// Decoding gives the same bits on every target and device, since its butterflies always go by the
/// distances 512, 256, 128, then 8, 4, 2, 1, then 16, 32, 64.
struct RotationKernels {
  /// Applies one round of the rotation, to `from` times any `gains`. `to` may be `from`.
  void (*rotate)(const float* from, const float* gains, const uint8_t* signs, int size, float* to);
  /// Codes each entry by the nearest level, in units of the block's root mean square.
  HadamardLayout::Fit (*round)(const NormalLevels& levels, int bits, const float* block, int size,
                               uint8_t* codes);
  /// Adds the block's entries to `sum`. With `from_zero`, it does so as if `sum` held zeros.
  void (*decode)(const NormalLevels& levels, const CodedBlock& coded, bool from_zero, float* sum);

  /// Writes the RowSizes level of each part.
  void (*measure_rows)(const float* block, RowParts parts, uint32_t* levels);
  /// Gives each entry its part's factor. The last one also fills the padding of its group, and
  /// `gains` needs room for a further HadamardLayout::kRow floats.
  void (*spread)(const float* factors, RowParts parts, float* gains);
};

const RotationKernels& rotation_kernels();

}  // namespace atomo::cpu
