#pragma once

#include "atomo/method.h"
#include "core/layout/factor.h"
#include "core/layout/header.h"
#include "core/layout/line_sizes.h"
#include "core/layout/quantised.h"
#include "core/philox.h"

namespace atomo {

/// How an encoder finds its atoms. Decoders need not know.
enum class SpectralRoute {
  kGram,      ///< Eigenvectors of the short side's Gram matrix: the SVD, in two passes.
  kSubspace,  ///< Triplets within a leading subspace, and the rows of what they leave.
  kSvd,       ///< A full SVD, at any size.
};

/// The largest `basis` on the kGram and kSubspace routes.
inline constexpr int kMaxBasis = 256;

/// A piece is a row-major matrix. Its payload is a header; `atoms` triplets, each a factor
/// of `rows` and one of `columns` whose outer product is the scaled atom; and the header's `rows`
/// remainder rows: their rising uint32 indices, their float32 scales, then their codes. A fixed
/// draw has room for `slots` triplets, and any slot may go to remainder rows instead.
///
/// Remainder rows are rounded at random to 8 bits. That adds almost no variance, and four times as
/// many fit, which more than makes up for rows being worse atoms than singular triplets. Where
/// factors are rounded, each row is such a factor, in place of its scale and codes.
struct SpectralLayout {
  int64_t rows;
  int64_t columns;
  double budget;  ///< At most the short side.
  int64_t slots;  ///< The budget, rounded up.
  Draw draw;
  SpectralRoute route;
  int64_t basis;  ///< The triplets to draw from.
  int bits;       ///< Of a factor's entry.
  /// The body opens with the LineSizes of the rows and of the columns, by which every factor is
  /// multiplied. Its factors are rounded, and it has no remainder.
  bool balanced = false;

  /// Zeros at the end, so that a decoder may load whole vectors from the last unrounded factor.
  static constexpr size_t kTailBytes = 64;

  ATOMO_HD constexpr int64_t short_side() const { return rows < columns ? rows : columns; }
  ATOMO_HD constexpr int64_t long_side() const { return rows < columns ? columns : rows; }
  ATOMO_HD constexpr FactorLayout left() const { return {rows, bits}; }
  ATOMO_HD constexpr FactorLayout right() const { return {columns, bits}; }
  /// Before rounding.
  ATOMO_HD constexpr int64_t triplet_floats() const { return rows + columns; }
  ATOMO_HD constexpr int64_t triplet_words() const { return left().words() + right().words(); }
  /// Where a factor's noise starts among the piece's Purpose::kFactors words.
  ATOMO_HD constexpr int64_t left_noise(int64_t atom) const {
    return atom * (left().noise_entries() + right().noise_entries());
  }
  ATOMO_HD constexpr int64_t right_noise(int64_t atom) const {
    return left_noise(atom) + left().noise_entries();
  }

  /// A remainder row is one block of 8-bit levels. The noise for the k-th row of a payload starts
  /// at entry k * row_noise_stride() of the piece's Purpose::kRounding words.
  ATOMO_HD constexpr QuantisedLayout row_quantiser() const {
    return {columns, columns, 127, 8, 0x1p30F, 0x1.fffffep127F, Coding::kPacked};
  }
  ATOMO_HD constexpr int64_t row_noise_stride() const { return round_up(columns, kNoiseGroup); }
  ATOMO_HD constexpr int64_t row_code_words() const { return ceil_div<int64_t>(columns, 4); }
  /// With its index. It is never more than a triplet's, so any slot can hold a row.
  ATOMO_HD constexpr int64_t row_words() const {
    return 1 + (right().rounded() ? right().words() : 1 + row_code_words());
  }
  /// Remainder rows that fit in so many slots.
  ATOMO_HD constexpr int64_t rows_in_slots(int64_t count) const {
    return count * triplet_words() / row_words();
  }

  // Offsets into the body, in 4-byte words.
  ATOMO_HD constexpr int64_t column_sizes() const { return LineSizes::words(rows); }
  ATOMO_HD constexpr int64_t left_factor(int64_t atom) const {
    return (balanced ? column_sizes() + LineSizes::words(columns) : 0) + atom * triplet_words();
  }
  ATOMO_HD constexpr int64_t right_factor(int64_t atom) const {
    return left_factor(atom) + left().words();
  }
  ATOMO_HD constexpr int64_t row_indices(const PieceHeader& header) const {
    return left_factor(header.atoms);
  }
  ATOMO_HD constexpr int64_t row_scales(const PieceHeader& header) const {
    return row_indices(header) + header.rows;
  }
  ATOMO_HD constexpr int64_t row_codes(const PieceHeader& header, int64_t index) const {
    return row_scales(header) + header.rows + index * row_code_words();
  }
  /// In place of those two, where factors are rounded.
  ATOMO_HD constexpr int64_t row_factor(const PieceHeader& header, int64_t index) const {
    return row_scales(header) + index * right().words();
  }
  ATOMO_HD constexpr int64_t used_words(const PieceHeader& header) const {
    return row_indices(header) + header.rows * row_words();
  }

  ATOMO_HD constexpr bool fixed_size() const { return draw == Draw::kFixed; }
  ATOMO_HD constexpr size_t bytes_for(int64_t words) const {
    return sizeof(PieceHeader) + aligned_size(words * sizeof(float)) +
           (left().rounded() ? 0 : kTailBytes);
  }
  /// Of a fixed draw, and about the mean of an independent one.
  ATOMO_HD constexpr size_t num_bytes() const { return bytes_for(left_factor(slots)); }
};

/// A Gram matrix in float32 cannot tell a singular value below about 2^-12 of the largest from
/// zero. Such atoms are drawn as if they had this share of the largest, so that none is left out.
inline constexpr double kCoefficientFloor = 0x1p-14;
/// The same for a remainder row, whose squared norm is a difference: its share of the whole row's.
inline constexpr double kRemainderFloor = 0x1p-20;

}  // namespace atomo
