// The spectral kernels share these types. Every route ends the same way: a basis of one matrix's
// short side, a draw from it, and a projection on the vectors drawn. On the kGram and kSvd routes
// that matrix is the piece; on kSubspace it is P, the piece's coordinates in the subspace.
#pragma once

#include "kernels/cuda/peak.h"
#include "methods/spectral/draw.h"

namespace atomo::cuda {

/// A view shows a matrix as `length` vectors of `depth` entries.
struct View {
  const float* workspace;  ///< This is null for a view of the piece itself.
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

/// These are the kSubspace route's matrices. Each has `basis` floats in a row.
struct Subspace {
  float* p;            ///< P has a row for each of the piece's rows.
  float* y;            ///< Y spans the subspace, with a row for each of the piece's columns.
  float* v;            ///< V is Y made orthonormal.
  float* parts;        ///< These are a product's partial sums.
  float* row_squares;  ///< These are partial sums of each row's squared norm.
  double* overlap_parts;
  double* whitening;  ///< This is basis x basis, then one factor for each vector.
  float* row_norms;   ///< These are the norms of the remainder's rows.
  float* row_gains;   ///< Each drawn row is multiplied by its gain.
  float* remainder;   ///< These are the drawn rows, before rounding.
};

struct SpectralJob {
  PieceLocation location;
  SpectralLayout layout;
  View view;  ///< The basis is that of this matrix.
  // `peak` and `view_peak` start each step at zero. They are one word unless `view` is P.
  uint64_t* peak;
  uint64_t* view_peak;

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
  ATOMO_DEVICE EntryReader reader(const EncodeArgs& call, const View& of) const {
    if (of.workspace == nullptr) return EntryReader::of(call, location, Peak::at(peak).exponent());
    return {reinterpret_cast<const std::byte*>(of.workspace), 0, DType::kFloat32, 0};
  }
  /// Only a float64 piece has its peak measured before the first pass over it.
  ATOMO_DEVICE bool peak_is_known(const View& of) const {
    return of.workspace == nullptr && location.dtype == DType::kFloat64;
  }
  ATOMO_DEVICE EntryReader first_reader(const EncodeArgs& call, const View& of) const {
    return of.workspace != nullptr || peak_is_known(of) ? reader(call, of)
                                                        : EntryReader::of(call, location, 0);
  }
  ATOMO_DEVICE float* body(const EncodeArgs& call) const {
    return call.at<float>(location, sizeof(PieceHeader));
  }
  /// Returns where the unrounded triplets lie, triplet_floats() apart.
  ATOMO_DEVICE float* factors(const EncodeArgs& call) const {
    return unrounded != nullptr ? unrounded : body(call);
  }
};

/// A window is a range of a View's vectors, and a range of their entries.
struct Window {
  int first;
  int count;
  int first_entry;
  int entries;
};

/// Copies a window to shared memory, with vectors `stride` apart, and returns the magnitude bits of
/// the largest entry that this thread moved. Neighbouring threads read neighbouring addresses.
ATOMO_DEVICE uint32_t load_panel(const EntryReader& reader, const View& view, const Window& window,
                                 float* panel, int stride) {
  constexpr int kThreads = kBlockThreads;
  constexpr int kInFlight = 8;
  // In memory the window is `rows` runs of `width` entries.
  const bool plain = view.vectors_are_rows;
  const int rows = plain ? window.count : window.entries;
  const int width = plain ? window.entries : window.count;
  const int pitch = plain ? view.depth : view.length;
  const int corner =
      plain ? window.first * pitch + window.first_entry : window.first_entry * pitch + window.first;
  const int row_step = kThreads / width;
  const int column_step = kThreads % width;
  uint32_t largest = 0;
  reader.open([&](const auto* from, auto convert) {
    int row = thread_index() / width;
    int column = thread_index() % width;
    while (row < rows) {
      std::remove_cvref_t<decltype(*from)> raw[kInFlight] = {};
      int places[kInFlight];
      ATOMO_UNROLL
      for (int i = 0; i < kInFlight; ++i) {
        places[i] = row >= rows ? -1 : plain ? row * stride + column : column * stride + row;
        if (row < rows) raw[i] = load(from + (corner + row * pitch + column));
        row += row_step;
        column += column_step;
        if (column >= width) {
          column -= width;
          ++row;
        }
      }
      ATOMO_UNROLL
      for (int i = 0; i < kInFlight; ++i) {
        const float value = convert(raw[i]);
        largest = larger(largest, magnitude_bits(value));
        if (places[i] >= 0) panel[places[i]] = value;
      }
    }
  });
  return largest;
}

/// Computes sums += value * weights.
ATOMO_DEVICE void add_product(Quad<float>& sums, float value, const Quad<float>& weights) {
  ATOMO_UNROLL
  for (int j = 0; j < 4; ++j) sums[j] = fmaf(value, weights[j], sums[j]);
}

}  // namespace atomo::cuda
