#pragma once

#include <cmath>

#include "core/portable.h"

namespace atomo {

/// A line is a row or a column of a matrix, and its size is its norm relative to the other lines.
/// Sizes take 4 bits each, lowest first. `tight` codes a matrix with its sizes divided out, which
/// is how Adam will see it. Otherwise a few large lines would take all the atoms.
struct LineSizes {
  static constexpr int kInWord = 8;

  ATOMO_HD static constexpr int64_t words(int64_t lines) {
    return ceil_div<int64_t>(lines, kInWord);
  }
  /// Returns a line's size, which is one of 1/4, 3/8, 1/2, 3/4, 1 and so on, up to 48.
  ATOMO_HD static float size(uint32_t word, int line) {
    return bit_cast<float>((kLeast + (word >> (line % kInWord * 4) & 15)) << 22);
  }
  /// Returns a line's bits in its word, from its share of the matrix's squared norm.
  ATOMO_HD static uint32_t code(float share, int64_t lines, int64_t line) {
    const float size = sqrtf(share * static_cast<float>(lines) + 0.05F);
    const uint32_t nearest = (bit_cast<uint32_t>(size) + (1U << 21)) >> 22;
    const uint32_t code = nearest < kLeast ? 0 : nearest - kLeast;
    return (code < 15 ? code : 15) << (line % kInWord * 4);
  }

 private:
  static constexpr uint32_t kLeast = 250;  // These are the top bits of 0.25F.
};

}  // namespace atomo
