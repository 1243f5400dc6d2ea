// What the spectral kernels share. Every route ends the same way: a basis of one matrix's short
// side, a draw from it, and a projection on the vectors drawn. On the kGram and kSvd routes that
// matrix is the piece; on kSubspace it is P, the piece's coordinates in the subspace.
#pragma once

#include "core/spectral_draw.h"
#include "kernels/cuda/peak.h"

namespace atomo::cuda {

/// A matrix as `length` vectors of `depth` entries.
struct View {
  const float* workspace;  ///< Null for the piece itself.
  int length;
  int depth;
  bool vectors_are_rows;
};

/// A basis of `side` vectors, and how much of the matrix lies along each.
struct Spectrum {
  float* vectors;  ///< Entry d of vector k is at k * vector_stride + d * entry_stride.
  int vector_stride;
  int entry_stride;
  float* values;  ///< Eigenvalues of the Gram matrix, or singular values on the kSvd route.
  int* info;      ///< cuSOLVER's, or null.
};

/// The kSubspace route's matrices. Each has `basis` floats in a row.
struct Subspace {
  float* p;            ///< A row for each of the piece's rows.
  float* y;            ///< A row for each column: the subspace, before it is made orthonormal.
  float* v;            ///< The same, after.
  float* parts;        ///< A product's partial sums.
  float* row_squares;  ///< Partial sums of each row's squared norm.
  double* overlap_parts;
  double* whitening;  ///< basis x basis, then one factor for each vector.
  float* row_norms;   ///< Of the remainder.
  float* row_gains;   ///< Of the rows drawn.
  float* remainder;   ///< The rows drawn, before rounding.
};

struct SpectralJob {
  Site site;
  SpectralLayout layout;
  View view;  ///< What the basis is for.
  // These start each step at zero. They are one word unless `view` is P.
  uint64_t* peak;
  uint64_t* view_peak;

  int gram_span;  ///< Vectors for each block that sums products over `view`.
  int gram_tasks;
  float* gram_parts;    ///< A lower triangle from each such block,
  int* gram_exponents;  ///< and the exponent that it read the matrix with.
  float* staged;        ///< kSvd: the normalised piece, column-major and tall.
  Spectrum spectrum;

  float* chosen;         ///< The vectors drawn, one a column, with chosen_stride() floats in a row.
  float* gains;          ///< Their inverse probabilities.
  double* coefficients;  ///< For a draw that is too long for shared memory.
  uint32_t* tickets;
  uint32_t* drawn;
  Subspace subspace;
  float* unrounded;  ///< The triplets, unless they go straight into the payload.

  ATOMO_HD int side() const { return view.depth; }
  ATOMO_HD int chosen_stride() const { return round_up(static_cast<int>(layout.slots), 4); }

  /// The piece is normalised as the header says, and workspace matrices are made from that.
  ATOMO_DEVICE Reader reader(const Encoding& call, const View& of) const {
    if (of.workspace == nullptr) return Reader::of(call, site, Peak::at(peak).exponent());
    return {reinterpret_cast<const std::byte*>(of.workspace), 0, DType::kFloat32, 0};
  }
  /// For the pass that finds the peak. Only float64 has had one before it.
  ATOMO_DEVICE bool peak_is_known(const View& of) const {
    return of.workspace == nullptr && site.dtype == DType::kFloat64;
  }
  ATOMO_DEVICE Reader first_reader(const Encoding& call, const View& of) const {
    return of.workspace != nullptr || peak_is_known(of) ? reader(call, of)
                                                        : Reader::of(call, site, 0);
  }
  ATOMO_DEVICE float* body(const Encoding& call) const {
    return call.at<float>(site, sizeof(PieceHeader));
  }
  /// Triplets lie triplet_floats() apart there.
  ATOMO_DEVICE float* factors(const Encoding& call) const {
    return unrounded != nullptr ? unrounded : body(call);
  }
};

/// So many vectors of a View, and so many of their entries.
struct Window {
  int first;
  int count;
  int first_entry;
  int entries;
};

/// Copies a window to shared memory, with vectors `stride` apart, and returns the magnitude bits of
/// the largest entry that this thread moved. Neighbouring threads read neighbouring addresses.
ATOMO_DEVICE uint32_t load_panel(const Reader& reader, const View& view, const Window& window,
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

/// sums += value * weights.
ATOMO_DEVICE void add_product(Quad<float>& sums, float value, const Quad<float>& weights) {
  ATOMO_UNROLL
  for (int j = 0; j < 4; ++j) sums[j] = fmaf(value, weights[j], sums[j]);
}

}  // namespace atomo::cuda
