// The spectral kernels share these types. Every route ends the same way: a basis of one matrix's
// short side, a draw from it, and a projection on the vectors drawn. On the kGram and kSvd routes
// that matrix is the piece; on kSubspace it is P, the piece's coordinates in the subspace.
#pragma once

#include "kernels/cuda/peak.h"
#include "kernels/cuda/thin_product.h"
#include "kernels/cuda/tickets.h"
#include "methods/spectral/draw.h"

namespace atomo::cuda {

/// A view shows a matrix as `length` vectors of `depth` entries.
struct View {
  int length;
  int depth;
  bool vectors_are_rows;
};

/// A spectrum is a basis of `side` vectors, and how much of the matrix lies along each.
struct Spectrum {
  float* vectors;  ///< Entry d of vector k is at k * vector_stride + d * entry_stride.
  int vector_stride;
  int entry_stride;
  float* values;  ///< These are Gram eigenvalues, or singular values on the kSvd route.
  int* info;      ///< This is cuSOLVER's status, or null where it is not used.
};

/// These are sums over rows of the remainder.
struct RowTotals {
  double norms;
  double in_use;  ///< This counts the rows that are not zero.

  ATOMO_DEVICE RowTotals operator+(const RowTotals& other) const {
    return {norms + other.norms, in_use + other.in_use};
  }
};

/// This is the kSubspace route's memory. Each thin matrix has `basis` columns.
struct Subspace {
  ThinMatrix p;         ///< P has a row for each of the piece's rows.
  Whitening whitening;  ///< Its Y spans the subspace, with a row for each of the piece's columns.
  ThinMatrix v;         ///< V is Y made orthonormal.
  SpanSums sketch;
  ThinProduct iteration;
  ThinProduct projection;

  float* row_norms;       ///< These are the norms of the remainder's rows.
  RowTotals* row_totals;  ///< Each strip of P has one.
  // A tall piece's draw passes from launch to launch in these three.
  SpectralDraw* draw;
  float* rates;
  TicketCount* tallies;

  float* row_gains;     ///< Each drawn row is multiplied by its gain.
  float* remainder;     ///< These are the drawn rows, before rounding.
  uint64_t* row_peaks;  ///< These start at zero, and get each drawn row's largest magnitude bits.
};

struct SpectralJob {
  PieceLocation location;
  SpectralLayout layout;
  View view;       ///< The basis is that of this matrix.
  uint64_t* peak;  ///< This starts each step at zero.

  int gram_span;  ///< Each block sums products over this many vectors of `view`.
  int gram_tasks;
  float* gram_parts;    ///< Each of the `gram_tasks` blocks writes a lower triangle here.
  int* gram_exponents;  ///< Each block read the matrix with its exponent here.
  float* staged;        ///< On the kSvd route, this is the normalised piece, column-major and tall.
  /// Each index of the short side has a word that starts at zero, and is set unless its row or
  /// column is all zero.
  uint32_t* lines_in_use;
  Spectrum spectrum;

  float* chosen;         ///< Each column is a drawn vector, and a row has chosen_stride() floats.
  float* gains;          ///< These are the drawn vectors' inverse probabilities.
  double* coefficients;  ///< This serves a draw that is too long for shared memory.
  uint32_t* tickets;
  uint32_t* drawn;
  Subspace subspace;
  float* unrounded;  ///< Triplets are staged here, unless they go straight into the payload.

  ATOMO_HD int side() const { return view.depth; }
  ATOMO_HD int chosen_stride() const { return round_up(static_cast<int>(layout.slots), 4); }

  /// The piece is normalised as the header says, and workspace matrices are made from that.
  ATOMO_DEVICE EntryReader reader(const EncodeArgs& call) const {
    return EntryReader::of(call, location, Peak::at(peak).exponent());
  }
  /// Outside the SVD route, only a float64 piece has its peak measured before the first pass.
  ATOMO_DEVICE bool peak_is_known() const { return location.dtype == DType::kFloat64; }
  ATOMO_DEVICE EntryReader first_reader(const EncodeArgs& call) const {
    return peak_is_known() ? reader(call) : EntryReader::of(call, location, 0);
  }
  ATOMO_DEVICE float* body(const EncodeArgs& call) const {
    return call.at<float>(location, sizeof(PieceHeader));
  }
  /// Returns where the unrounded triplets lie, triplet_floats() apart.
  ATOMO_DEVICE float* factors(const EncodeArgs& call) const {
    return unrounded != nullptr ? unrounded : body(call);
  }
  /// All the blocks of a task's job zero what the payload leaves unused.
  ATOMO_DEVICE void zero_unused(const EncodeArgs& call, const PieceHeader& header,
                                const Task& task) const {
    zero_words(call.at<uint32_t>(location, sizeof(PieceHeader)), layout.used_words(header),
               static_cast<int64_t>(layout.num_bytes() - sizeof(PieceHeader)) / 4, task);
  }
};

}  // namespace atomo::cuda
