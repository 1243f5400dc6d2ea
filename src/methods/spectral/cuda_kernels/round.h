#pragma once

#include "kernels/cuda/factor.h"
#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// Rounds the factors of the triplets drawn into the payload, at random, one stretch a thread.
struct RoundTriplets : KernelBase {
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_HD static int stretches(const SpectralLayout& layout) {
    return stretches_of(layout.left()) + stretches_of(layout.right());
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const SpectralLayout& layout = job.layout;
    const auto atoms = static_cast<int>(load_header(call.at<std::byte>(job.location, 0)).atoms);
    const int item = task.index * kThreads + thread_index();
    const int atom = smaller(item / stretches(layout), larger(atoms - 1, 0));
    const int own = atoms == 0 ? stretches(layout) : item - atom * stretches(layout);
    const bool left = own < stretches_of(layout.left());
    const int stretch = left ? own : smaller(own, stretches(layout)) - stretches_of(layout.left());
    const FactorNoise noise = {call.rng(job.location).words(RngStream::kFactors),
                               left ? layout.left_noise(atom) : layout.right_noise(atom)};
    round_stretch(left ? layout.left() : layout.right(), stretch,
                  job.unrounded + atom * layout.triplet_floats() + (left ? 0 : layout.rows), noise,
                  job.body(call) + (left ? layout.left_factor(atom) : layout.right_factor(atom)));
  }
};

}  // namespace atomo::cuda
