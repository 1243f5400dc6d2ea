// These kernels compute V, an orthonormal basis of Y, on the kSubspace route.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

static_assert(kMaxBasis <= Whitening::kMostWidth);

/// A block computes Y'Y over one strip.
struct FindOverlaps : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    if (Peak::at(job.peak).nothing_to_code()) return;
    write_overlaps(job.subspace.whitening.y, task.index, job.subspace.whitening.overlaps);
  }
};

/// One block for each piece finds the weights that make Y orthonormal.
struct FindWhitening : KernelBase {
  using Shared = Whitening::Shared;
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const SpectralJob& job = grid.jobs[own_task(grid).job];
    if (!Peak::at(job.peak).nothing_to_code()) job.subspace.whitening.solve(shared);
  }
};

/// Writes V, with one quad for each thread.
struct Whiten : KernelBase {
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const ThinMatrix v = job.subspace.v;
    const int item = task.index * kThreads + thread_index();
    if (item >= v.size() || Peak::at(job.peak).nothing_to_code()) return;
    store(v.quads + item, job.subspace.whitening.apply(item / v.length, item % v.length));
  }
};

}  // namespace atomo::cuda
