#pragma once

#include "atomo/tensor.h"
#include "core/portable.h"

namespace atomo {

/// This says where a layer's rows begin within one of its pieces. A method that mixes neighbouring
/// entries needs it, to keep the noise of one row out of the next.
struct RowGrid {
  /// A row is a slice along the first dimension. It is a finer slice where that still has this many
  /// entries, as a position has in an embedding of the shape [1, positions, width].
  static constexpr int64_t kShortestInnerRow = 128;

  int64_t length = 0;        ///< This is 0 for a layer that is flat, or has only one row.
  int64_t first_column = 0;  ///< The piece starts so far into a row.

  /// Returns the grid of the piece that starts at entry `first` of a layer that is not empty.
  static RowGrid of(const Shape& shape, int64_t first) {
    if (shape.size() < 2) return {};
    int64_t length = 1;
    for (size_t i = shape.size() - 1; i > 0 && length < kShortestInnerRow; --i) length *= shape[i];
    return length == count_entries(shape) ? RowGrid() : RowGrid{length, first % length};
  }

  /// Counts the entries from `entry` to the end of its row. The layer must have rows.
  ATOMO_HD constexpr int64_t left_in_row(int64_t entry) const {
    return length - (first_column + entry) % length;
  }
  ATOMO_HD constexpr bool within_one_row(int64_t first, int64_t count) const {
    return length == 0 || left_in_row(first) >= count;
  }
};

/// cut_layer fills in the `row_grid` of every layout that has one.
template <class Layout>
concept HasRowGrid = requires(Layout layout) {
  layout.row_grid = RowGrid();
};

}  // namespace atomo
