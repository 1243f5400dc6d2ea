#pragma once

#include "methods/entry/layout.h"

namespace atomo {

/// A piece is a row-major matrix. Its payload is a header, and then a record for each of its
/// `atoms` rows, by rising index: that uint32 index, and the row's float32 entries over its
/// probability. A fixed size has room for `slots` records.
struct RowsLayout {
  /// A peak within 2^+-kSlack leaves the rows' norms in the range that `entry` takes as it is.
  static constexpr int kSlack = 20;
  /// Where the size varies, plans expect one row in so many to be in use.
  static constexpr int64_t kExpectedSparsity = 32;

  int64_t rows;
  int64_t columns;
  int64_t slots;  ///< A payload holds at most this many rows, which is from 1 to `rows`.
  bool fixed;

  /// This draw from the rows' norms picks the rows. It keeps all that are not zero, if they fit.
  ATOMO_HD constexpr EntryLayout draw() const {
    return {rows, static_cast<double>(slots), slots, Draw::kFixed};
  }
  ATOMO_HD constexpr int64_t record_words() const { return 1 + columns; }
  ATOMO_HD constexpr size_t record_offset(int64_t slot) const {
    return sizeof(PieceHeader) + 4 * slot * record_words();
  }
  ATOMO_HD constexpr size_t bytes_for(int64_t atoms) const {
    return aligned_size(record_offset(fixed ? slots : atoms));
  }

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return fixed; }
  ATOMO_HD constexpr size_t num_bytes() const {
    return bytes_for(ceil_div(rows, kExpectedSparsity));
  }
};

}  // namespace atomo
