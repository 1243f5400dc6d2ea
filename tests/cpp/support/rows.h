#pragma once

#include "support/values.h"

namespace atomo::test {

/// Multiplies the rows of a matrix by `sizes`, which repeat.
inline Values with_row_sizes(Values matrix, int64_t columns, const Values& sizes) {
  for (size_t i = 0; i < matrix.size(); ++i) matrix[i] *= sizes[i / columns % sizes.size()];
  return matrix;
}

}  // namespace atomo::test
