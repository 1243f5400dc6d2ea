// These kernels start a step of the iteration, and take its two passes over the piece.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/lowrank/cuda_kernels/job.h"

namespace atomo::cuda {

/// Writes Q, with one quad for each thread. The extra step starts from the stored warm start. If
/// that is warm, its Q serves the last step too.
struct StartIteration : KernelBase {
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const ThinMatrix q = job.q;
    const int item = task.index * kThreads + thread_index();
    if (item >= q.size() || (!extra && job.skips(true))) return;
    const int plane = item / q.length;
    const int row = item % q.length;
    const RandomWords words = call.rng(job.location).words(RngStream::kSketch);
    const float* stored = extra ? job.location.warm : nullptr;
    Quad<float> values = {};
    if (!extra) values = load(job.z.at(plane, row)) * job.inverse_norms(plane);
    bool is_warm = false;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (4 * plane + j >= job.layout.rank()) break;
      const int i = (4 * plane + j) * q.length + row;
      const float warm = stored != nullptr ? load(stored + i) : values[j];
      is_warm |= warm != 0;
      const Quad<uint32_t> four = four_words(words, i / 4);
      const uint32_t word =
          i % 4 < 2 ? (i % 2 == 0 ? four[0] : four[1]) : (i % 2 == 0 ? four[2] : four[3]);
      values[j] = LowRankLayout::jitter(word) + job.layout.warm_gain() * warm;
    }
    store(q.at(plane, row), values);
    if (extra && is_warm && load(job.is_warm) == 0) atomic_max(job.is_warm, 1);
  }
};

/// Computes the sums of P = X Q. The extra step's pass reads X as it is, and finds its peak, unless
/// FindPeaks has had to do that for float64. From a warm start, its sums also serve the last step,
/// unless X then proves too small or too large.
struct MultiplyRows : KernelBase {
  using Multiplier = ThinMultiplier<Along::kRows, 1, 1>;
  struct Shared {
    Multiplier::Shared multiplier;
    Collector<uint32_t> collector;
  };
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const bool is_wide = job.location.dtype == DType::kFloat64;
    const bool finds_peak = extra && !is_wide;
    const int exponent = finds_peak ? 0 : job.exponent();
    if (!finds_peak && job.skips(false)) return;
    if (!extra && load(job.is_warm) != 0 && (is_wide || exponent == 0)) return;
    const uint32_t own = Multiplier::run(EntryReader::of(call, job.location, exponent),
                                         job.left_product, task.index, shared.multiplier);
    if (!finds_peak) return;
    const Peak peak = Peak::of(bit_cast<float>(shared.collector.reduce(own, Max())));
    if (thread_index() == 0) atomic_max(job.peak, peak.bits);
  }
};

/// Computes the sums of Z = X' P.
struct MultiplyColumns : KernelBase {
  using Multiplier = ThinMultiplier<Along::kColumns, 1, 1>;
  using Shared = Multiplier::Shared;
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    if (job.skips(extra)) return;
    Multiplier::run(EntryReader::of(call, job.location, job.exponent()), job.right_product,
                    task.index, shared);
  }
};

}  // namespace atomo::cuda
