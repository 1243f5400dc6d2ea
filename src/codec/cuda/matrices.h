#pragma once

#include <cstdint>

namespace atomo::cuda {

/// `count` column-major matrices of one shape lie end to end on the device.
struct Matrices {
  float* first;
  int rows;
  int columns;
  int count;
  /// This array on the device has each one's address. Calls that need it say so.
  float** addresses = nullptr;
  int leading = rows;  ///< A column starts this many floats after the one before.

  int64_t stride() const { return int64_t{leading} * columns; }
};

}  // namespace atomo::cuda
