// A rotation spreads its error evenly over a block. So each row's part of a block is divided by its
// size before the rotation, and multiplied by it after. A row then gets noise in proportion to
// itself, and a row of zeros gets none. The sizes do not depend on the rotation, so they add no
// bias.
#pragma once

#include "core/portable.h"

namespace atomo {

/// The rows cut a block into parts.
struct RowParts {
  int entries;
  int head;    ///< The first part has this many entries, unless the block has fewer.
  int length;  ///< Each later part has this many, but for the last.

  ATOMO_HD constexpr int part_of(int entry) const {
    return entry < head ? 0 : 1 + (entry - head) / length;
  }
  ATOMO_HD constexpr int count() const { return part_of(entries - 1) + 1; }
  /// Returns `entries` for a part that the block lacks.
  ATOMO_HD constexpr int begin(int part) const {
    const int first = part == 0 ? 0 : head + (part - 1) * length;
    return first < entries ? first : entries;
  }
};

/// A part's code has 4 bits, and counts the steps from the block's largest part down to it. Each
/// block picks the step that just spans its parts. Levels and steps are in 128ths of an octave.
struct RowSizes {
  static constexpr uint32_t kZero = 15;  ///< This is the code of a part that is all zero.
  static constexpr uint32_t kMostSteps = 14;
  static constexpr uint32_t kLongestStep = 255;
  /// Parts that lie within half an octave of each other all have the size 1, which saves time.
  static constexpr uint32_t kAlike = 64;

  /// Returns the logarithm of a part's root mean square. It is 0 for a part that is all zero.
  ATOMO_HD static uint32_t level(float squares, int entries) {
    return (bit_cast<uint32_t>(squares / static_cast<float>(entries)) & kMagnitudeMask) >> 17;
  }
  /// `span` is the distance from a block's highest level to its lowest but 0.
  ATOMO_HD static uint32_t step(uint32_t span) {
    const uint32_t even = span / kMostSteps;
    return span < kAlike ? 0 : even < kLongestStep ? even : kLongestStep;
  }
  /// A size is rounded up, so that no part adds more noise to its block than the largest does.
  ATOMO_HD static uint32_t code(uint32_t level, uint32_t highest, uint32_t step) {
    const uint32_t steps = step == 0 ? 0 : (highest - level) / step;
    return level == 0 ? kZero : steps < kMostSteps ? steps : kMostSteps;
  }
  /// `byte` is the one that holds the part's code, with even parts in its low half.
  ATOMO_HD static float size(uint32_t byte, int part, uint32_t step) {
    const uint32_t code = byte >> (part % 2 * 4) & 15;
    return code == kZero ? 0 : bit_cast<float>(0x3f800000U - (code * step << 16));
  }
  ATOMO_HD static float inverse(float size) { return size == 0 ? 0 : 1 / size; }
};

}  // namespace atomo
