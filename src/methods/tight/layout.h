#pragma once

#include <cmath>

#include "core/layout/header.h"
#include "core/layout/line_sizes.h"

namespace atomo {

/// A piece is a row-major matrix, sent as `rank` atoms. A line is a row or a column. Each atom has
/// a code for every line of the short side and of the long side, which is cut into bands. Where the
/// sides are equal, the rows are the long one.
///
/// An entry is its two LineSizes, times its band's scale, times the sum over the atoms of
/// gain * long level * short level. Those three are whole numbers, and so small that float32 holds
/// every partial sum exactly. Any matrix product therefore gives the same bits, in any order, fused
/// or not, and on tensor cores too.
///
/// The encoder divides the sizes out, which leaves Y, with the long side as its rows. From a random
/// S, it takes Q = orthonormal(Y' S), and then Q = orthonormal(Y' Y Q). The columns of Q are
/// rounded to the short levels, and Y times the rounded Q to the long ones. It keeps nothing
/// between steps.
struct TightLayout {
  static constexpr int kBand = 128;

  int64_t rows;
  int64_t columns;
  int rank;
  int bits;

  ATOMO_HD constexpr bool is_wide() const { return rows < columns; }
  ATOMO_HD constexpr int64_t short_side() const { return is_wide() ? rows : columns; }
  ATOMO_HD constexpr int64_t long_side() const { return is_wide() ? columns : rows; }
  ATOMO_HD constexpr int64_t bands() const { return ceil_div<int64_t>(long_side(), kBand); }

  /// A code is its level plus this. Levels run from minus this to plus this.
  ATOMO_HD constexpr int levels() const { return (1 << (bits - 1)) - 1; }
  /// Gains run from 0 to this. A gain times a level fits in the 11 bits that TF32 has.
  ATOMO_HD constexpr int most_gain() const {
    const int in_a_term = (1 << 11) / levels();
    const int in_a_sum = (1 << 24) / (levels() * levels() * rank);
    const int most = in_a_term < in_a_sum ? in_a_term : in_a_sum;
    return most < 255 ? most : 255;
  }
  /// More atoms than this would leave the gains too coarse.
  ATOMO_HD constexpr int most_rank() const { return (1 << 20) / (levels() * levels()); }

  /// Returns the bytes of one atom's codes on a side. Zero bits pad them to a multiple of eight.
  ATOMO_HD constexpr size_t code_bytes(int64_t lines) const {
    return ceil_div<int64_t>(lines, 8) * bits;
  }
  ATOMO_HD constexpr size_t atom_bytes() const {
    return bands() + code_bytes(rows) + code_bytes(columns);
  }

  // These return offsets from the payload's start, in the order of its parts.
  ATOMO_HD static constexpr size_t row_sizes() { return sizeof(PieceHeader); }
  ATOMO_HD constexpr size_t column_sizes() const {
    return row_sizes() + 4 * LineSizes::words(rows);
  }
  /// Each band has a float32 scale.
  ATOMO_HD constexpr size_t scales() const {
    return column_sizes() + 4 * LineSizes::words(columns);
  }
  /// Each band has a byte for each atom.
  ATOMO_HD constexpr size_t gains(int64_t band) const {
    return scales() + 4 * bands() + band * rank;
  }
  ATOMO_HD constexpr size_t short_codes(int64_t atom) const {
    return gains(bands()) + atom * code_bytes(short_side());
  }
  ATOMO_HD constexpr size_t long_codes(int64_t atom) const {
    return short_codes(rank) + atom * code_bytes(long_side());
  }
  ATOMO_HD constexpr size_t used_bytes() const { return long_codes(rank); }

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return true; }
  ATOMO_HD constexpr size_t num_bytes() const { return aligned_size(used_bytes()); }

  /// Returns what one payload adds to an entry. A decoder starts from +0, and adds the ranks' terms
  /// in order. `weighted_scale` is the payload's weight in the sum times the band's scale.
  ATOMO_HD static float term(float product, float weighted_scale, float row_size,
                             float column_size) {
    return product * (weighted_scale * row_size) * column_size;
  }

  /// The columns' sizes are taken from rows of norm 1, so an entry's square is multiplied by this.
  /// Otherwise a lone large entry would be divided twice, and wait hundreds of steps for an atom.
  ATOMO_HD static float row_weight(float squared_norm) {
    return squared_norm >= 0x1p-120F ? 1 / squared_norm : 0;
  }

  /// Columns are made orthonormal through the Cholesky factor of their Gram matrix, whose diagonal
  /// first grows by this share. Columns that depend on earlier ones then shrink, and do not blow
  /// up.
  ATOMO_HD constexpr float shift() const { return 1e-4F + 1e-6F * static_cast<float>(rank); }
  /// A column with a lower squared norm than this is next to zero, and is not normalised.
  static constexpr float kLeastSquare = 0x1p-100F;

  /// Returns a first distance between the levels for some values, over their peak. The arguments
  /// sum the second and fourth powers of the values over that peak. The result is near the best for
  /// normal values, and does not clip a lone spike. One least-squares fit then refines it.
  ATOMO_HD float first_step(float squares, float fourths) const {
    const auto top = static_cast<float>(levels());
    return fminf(1 / top, 1.22F * powf(top, -0.62F) * sqrtf(fourths / (3 * squares)));
  }
  /// Values with a lower peak than this round to zero, in a matrix whose norm or peak is near 1.
  static constexpr float kLeastPeak = 0x1p-60F;
};

}  // namespace atomo
