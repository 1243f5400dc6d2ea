// A thin matrix is a few long vectors: a basis, or one side's factors. These functions find the
// vectors' inner products, and make them orthonormal.
#pragma once

#include "kernels/cuda/quads.h"

namespace atomo::cuda {

/// Each vector is a column. A plane holds four of them, as one quad for each row, so threads that
/// take neighbouring rows touch neighbouring addresses.
struct ThinMatrix {
  static constexpr int kMostStrips = 64;

  Quad<float>* quads;
  int length;
  int planes;

  ATOMO_HD int width() const { return 4 * planes; }
  ATOMO_HD int size() const { return length * planes; }
  ATOMO_HD Quad<float>* at(int plane, int row) const { return quads + (plane * length + row); }

  /// A strip is the rows over which one block sums.
  ATOMO_HD int strip_rows() const { return round_up(ceil_div(length, kMostStrips), kBlockThreads); }
  ATOMO_HD int strips() const { return ceil_div(length, strip_rows()); }
  ATOMO_HD int strip_begin(int strip) const { return strip * strip_rows(); }
  ATOMO_HD int strip_end(int strip) const { return smaller(length, strip_begin(strip + 1)); }
  /// Returns how many values write_overlaps needs for all the strips.
  ATOMO_HD int overlap_count() const { return strips() * width() * width(); }
};

/// A block writes the lower triangle of M'M over one strip, to that strip's square of `overlaps`.
/// A warp takes one pair of planes at a time.
template <class T>
ATOMO_DEVICE void write_overlaps(ThinMatrix matrix, int strip, T* overlaps) {
  const int begin = matrix.strip_begin(strip);
  const int end = matrix.strip_end(strip);
  auto* square = reinterpret_cast<Quad<T>*>(overlaps) + strip * matrix.width() * matrix.planes;
  int down = 0;
  for (int across = warp_index();; across += kBlockThreads / kLanes) {
    while (across > down) across -= ++down;
    if (down >= matrix.planes) return;
    Quad<T> sums[4] = {};
    for (int row = begin + lane_index(); row < end; row += kLanes) {
      const Quad<T> left = quad_cast<T>(load(matrix.at(down, row)));
      const Quad<T> right = quad_cast<T>(load(matrix.at(across, row)));
      ATOMO_UNROLL
      for (int i = 0; i < 4; ++i) add_product(sums[i], left[i], right);
    }
    ATOMO_UNROLL
    for (int i = 0; i < 4; ++i) {
      const Quad<T> total = warp_reduce(sums[i], Add());
      if (lane_index() == 0) store(square + (4 * down + i) * matrix.planes + across, total);
    }
  }
}

/// Returns the inner product of vectors `i` and `j` from what write_overlaps left, where j <= i.
template <class T>
ATOMO_DEVICE T sum_overlaps(ThinMatrix matrix, const T* overlaps, int i, int j) {
  const int strips = matrix.strips();
  T sum = 0;
  for (int strip = 0; strip < strips; ++strip) {
    sum += load(overlaps + (strip * matrix.width() + i) * matrix.width() + j);
  }
  return sum;
}

/// This is Cholesky-QR: with T the inverse of the Cholesky factor of Y'Y, the columns of Y T' are
/// orthonormal. Unlike Gram-Schmidt, it is parallel over Y's rows. Y'Y squares the condition
/// number, so the work is in float64, where Y may also have any finite scale.
struct Whitening {
  static constexpr int kMostWidth = 256;
  static constexpr int kMostSharedWidth = 64;
  static constexpr double kLeastPivot = 0x1p-40;

  struct Shared {
    double matrix[kMostSharedWidth * kMostSharedWidth];
    double squares[kMostWidth];
  };

  ThinMatrix y;
  double* overlaps;  ///< write_overlaps fills this.
  /// This is T with each row divided by its diagonal entry, and then those entries.
  double* weights;

  ATOMO_HD static int weight_count(ThinMatrix y) { return y.width() * (y.width() + 1); }

  /// One block runs Gaussian elimination on Y'Y, in the upper triangle, while the same steps build
  /// T in the lower. A vector that the earlier ones span, to rounding, becomes zero.
  ATOMO_DEVICE void solve(Shared& shared) const {
    const int width = y.width();
    const int size = width * width;
    double* matrix = width <= kMostSharedWidth ? shared.matrix : weights;
    for (int item = thread_index(); item < size; item += kBlockThreads) {
      const int i = item / width;
      const int j = item % width;
      if (j > i) continue;
      const double sum = sum_overlaps(y, overlaps, i, j);
      matrix[item] = 0;
      matrix[j * width + i] = sum;
      if (j == i) shared.squares[i] = sum;
    }
    for (int k = 0; k < width; ++k) {
      barrier();
      const double* pivot_row = matrix + k * width;
      const bool kept = pivot_row[k] > shared.squares[k] * kLeastPivot;
      if (thread_index() == 0) store(weights + size + k, kept ? 1 / sqrt(pivot_row[k]) : 0);
      if (!kept) continue;
      const double inverse = 1 / pivot_row[k];
      for (int item = (k + 1) * width + thread_index(); item < size; item += kBlockThreads) {
        const int i = item / width;
        const int j = item % width;
        if (j > k && j < i) continue;
        matrix[item] -= pivot_row[i] * inverse * (j == k ? 1 : pivot_row[j]);
      }
    }
    barrier();
    if (matrix == weights) return;
    for (int item = thread_index(); item < size; item += kBlockThreads) {
      store(weights + item, matrix[item]);
    }
  }

  /// Returns one quad of the orthonormal matrix.
  ATOMO_DEVICE Quad<float> apply(int plane, int row) const {
    const auto* quads = reinterpret_cast<const Quad<double>*>(weights);
    const Quad<double>* own = quads + 4 * plane * y.planes;
    const Quad<double> last = quad_cast<double>(load(y.at(plane, row)));
    Quad<double> sums = last;
    ATOMO_UNROLL
    for (int i = 1; i < 4; ++i) {
      const Quad<double> line = load(own + i * y.planes + plane);
      ATOMO_UNROLL
      for (int j = 0; j < i; ++j) sums[i] = fma(line[j], last[j], sums[i]);
    }
    ATOMO_NO_UNROLL
    for (int earlier = 0; earlier < plane; ++earlier) {
      const Quad<double> values = quad_cast<double>(load(y.at(earlier, row)));
      ATOMO_UNROLL
      for (int i = 0; i < 4; ++i) {
        const Quad<double> line = load(own + i * y.planes + earlier);
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) sums[i] = fma(line[j], values[j], sums[i]);
      }
    }
    return quad_cast<float>(sums * load(quads + y.width() * y.planes + plane));
  }
};

}  // namespace atomo::cuda
