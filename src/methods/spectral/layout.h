#pragma once

#include "atomo/method.h"
#include "core/layout/factor.h"
#include "core/layout/header.h"
#include "core/layout/line_sizes.h"
#include "core/philox.h"
#include "methods/quantised/layout.h"

namespace atomo {

/// A route is how an encoder finds its atoms. Decoders need not know it.
enum class SpectralRoute {
  kGram,      ///< The SVD comes from the short side's Gram matrix, in two passes.
  kSubspace,  ///< Atoms are a leading subspace's triplets, and the rows that they leave.
  kSvd,       ///< A full SVD is taken, whatever the size.
};

/// This is the largest `basis` on the kGram and kSubspace routes.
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
  double budget;  ///< The budget is at most the short side.
  int64_t slots;  ///< This is the budget, rounded up.
  Draw draw;
  SpectralRoute route;
  int64_t basis;  ///< The draw chooses among this many triplets.
  int bits;       ///< Each entry of a factor has this many bits.
  /// A balanced body opens with the LineSizes of the rows and of the columns, by which every
  /// factor is multiplied. Its factors are rounded, and it has no remainder. Only `tight` in
  /// payload format 1 has one, so no encoder writes it.
  bool balanced = false;

  /// A payload ends with these zeros, so that a decoder may load whole vectors from the last
  /// unrounded factor.
  static constexpr size_t kTailBytes = 64;

  ATOMO_HD constexpr int64_t short_side() const { return rows < columns ? rows : columns; }
  ATOMO_HD constexpr int64_t long_side() const { return rows < columns ? columns : rows; }
  ATOMO_HD constexpr FactorLayout left() const { return {rows, bits}; }
  ATOMO_HD constexpr FactorLayout right() const { return {columns, bits}; }
  /// Returns a triplet's size before rounding.
  ATOMO_HD constexpr int64_t triplet_floats() const { return rows + columns; }
  ATOMO_HD constexpr int64_t triplet_words() const { return left().words() + right().words(); }
  /// Returns where a factor's noise starts among the piece's RngStream::kFactors words.
  ATOMO_HD constexpr int64_t left_noise(int64_t atom) const {
    return atom * (left().noise_entries() + right().noise_entries());
  }
  ATOMO_HD constexpr int64_t right_noise(int64_t atom) const {
    return left_noise(atom) + left().noise_entries();
  }

  /// A remainder row is one block of 8-bit levels. The noise for the k-th row of a payload starts
  /// at entry k * row_noise_stride() of the piece's RngStream::kRounding words.
  ATOMO_HD constexpr QuantisedLayout row_quantiser() const {
    return {columns, columns, 127, 8, 0x1p30F, 0x1.fffffep127F, Coding::kPacked};
  }
  ATOMO_HD constexpr int64_t row_noise_stride() const { return round_up(columns, kNoiseGroup); }
  ATOMO_HD constexpr int64_t row_code_words() const { return ceil_div<int64_t>(columns, 4); }
  /// Returns a remainder row's size with its index. That never exceeds a triplet's, so any slot can
  /// hold a row.
  ATOMO_HD constexpr int64_t row_words() const {
    return 1 + (right().rounded() ? right().words() : 1 + row_code_words());
  }
  /// Returns how many remainder rows fit in `count` slots.
  ATOMO_HD constexpr int64_t rows_in_slots(int64_t count) const {
    return count * triplet_words() / row_words();
  }

  // The functions below return offsets into the body, in 4-byte words.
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
  /// Where factors are rounded, this replaces row_scales and row_codes.
  ATOMO_HD constexpr int64_t row_factor(const PieceHeader& header, int64_t index) const {
    return row_scales(header) + index * right().words();
  }
  ATOMO_HD constexpr int64_t used_words(const PieceHeader& header) const {
    return row_indices(header) + header.rows * row_words();
  }

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return draw == Draw::kFixed; }
  ATOMO_HD constexpr size_t bytes_for(int64_t words) const {
    return sizeof(PieceHeader) + aligned_size(words * sizeof(float)) +
           (left().rounded() ? 0 : kTailBytes);
  }
  /// Returns the size of a fixed draw, which is about the mean size of an independent one.
  ATOMO_HD constexpr size_t num_bytes() const { return bytes_for(left_factor(slots)); }
};

/// A Gram matrix in float32 cannot tell a singular value below about 2^-12 of the largest from
/// zero. Such atoms are drawn as if they had this share of the largest, so that none is left out.
inline constexpr double kCoefficientFloor = 0x1p-14;
/// The same share, for singular values that have been measured on the matrix itself.
inline constexpr double kRefinedFloor = 0x1p-24;
/// An eigenvalue below this share of the largest may be only the Gram matrix's rounding.
inline constexpr float kGramNoise = 0x1p-18F;
/// A remainder row's squared norm is a difference, so it counts as at least this share of the whole
/// row's.
inline constexpr double kRemainderFloor = 0x1p-20;

}  // namespace atomo
