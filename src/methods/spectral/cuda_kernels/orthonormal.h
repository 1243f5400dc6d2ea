// These kernels compute V = Y T', where T inverts the Cholesky factor of Y'Y. Unlike Gram-Schmidt,
// this is parallel over Y's rows. Y'Y has the fourth powers of the singular values, so the work is
// in float64. A poor V could only cost variance: the remainder is whatever P V' leaves.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// Computes the upper triangle of Y'Y over a span of Y's rows, one entry a thread.
struct OverlapParts : KernelBase {
  Grid<SpectralJob> grid;

  ATOMO_HD static int span(const SpectralJob& job) {
    return larger(8 * job.side(), ceil_div(static_cast<int>(job.layout.columns), 128));
  }
  ATOMO_HD static int spans(const SpectralJob& job) {
    return ceil_div(static_cast<int>(job.layout.columns), span(job));
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const int rank = job.side();  // It is a multiple of 16, so its square fills whole blocks.
    const int item = task.index * kThreads + thread_index();
    const int part = item / (rank * rank);
    const int i = item / rank % rank;
    const int j = item % rank;
    if (j < i || Peak::at(job.peak).nothing_to_code()) return;
    const int end = smaller(static_cast<int>(job.layout.columns), (part + 1) * span(job));
    const float* y = job.subspace.y;
    double sum = 0;
    for (int row = part * span(job); row < end; ++row) {
      sum = fma(double{load(y + row * rank + i)}, double{load(y + row * rank + j)}, sum);
    }
    store(job.subspace.overlap_parts + item, sum);
  }
};

/// Runs Gaussian elimination on Y'Y, in the upper triangle, while the same steps build T in the
/// lower. A vector that the earlier ones span, to rounding, gets a factor of zero.
struct FindWhitening : KernelBase {
  static constexpr int kMostShared = 64;
  static constexpr double kLeastPivot = 0x1p-40;
  struct Shared {
    double matrix[kMostShared * kMostShared];
    double squares[kMaxBasis];
  };
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const SpectralJob& job = grid.jobs[own_task(grid).job];
    if (Peak::at(job.peak).nothing_to_code()) return;
    const int rank = job.side();
    const int size = rank * rank;
    double* out = job.subspace.whitening;
    double* matrix = rank <= kMostShared ? shared.matrix : out;
    const int spans = OverlapParts::spans(job);
    for (int item = thread_index(); item < size; item += kThreads) {
      double sum = 0;
      for (int part = 0; part < spans && item % rank >= item / rank; ++part) {
        sum += load(job.subspace.overlap_parts + part * size + item);
      }
      matrix[item] = sum;
      if (item % rank == item / rank) shared.squares[item / rank] = sum;
    }
    for (int k = 0; k < rank; ++k) {
      barrier();
      const double* pivot_row = matrix + k * rank;
      const bool kept = pivot_row[k] > shared.squares[k] * kLeastPivot;
      if (thread_index() == 0) store(out + size + k, kept ? 1 / sqrt(pivot_row[k]) : 0);
      if (!kept) continue;
      const double inverse = 1 / pivot_row[k];
      for (int item = (k + 1) * rank + thread_index(); item < size; item += kThreads) {
        const int i = item / rank;
        const int j = item % rank;
        if (j > k && j < i) continue;
        matrix[item] -= pivot_row[i] * inverse * (j == k ? 1 : pivot_row[j]);
      }
    }
    barrier();
    if (matrix == out) return;
    for (int item = thread_index(); item < size; item += kThreads) store(out + item, matrix[item]);
  }
};

/// A warp takes one column of V for 32 of its rows, so its lanes do equal work.
struct Whiten : KernelBase {
  Grid<SpectralJob> grid;

  ATOMO_HD static int64_t threads(const SpectralJob& job) {
    return round_up<int64_t>(job.layout.columns, kLanes) * job.side();
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const int rank = job.side();
    const int warp = task.index * (kThreads / kLanes) + warp_index();
    const int row = warp / rank * kLanes + lane_index();
    const int i = warp % rank;
    if (row >= job.layout.columns || Peak::at(job.peak).nothing_to_code()) return;
    const float* y = job.subspace.y + row * rank;
    const double* weights = job.subspace.whitening + i * rank;
    double sum = load(y + i);
    for (int first = 0; first < i; first += 4) {
      const Quad<float> values = load(reinterpret_cast<const Quad<float>*>(y + first));
      const Quad<double> own = load(reinterpret_cast<const Quad<double>*>(weights + first));
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) sum = first + j < i ? fma(own[j], double{values[j]}, sum) : sum;
    }
    store(job.subspace.v + row * rank + i,
          static_cast<float>(sum * load(job.subspace.whitening + rank * rank + i)));
  }
};

}  // namespace atomo::cuda
