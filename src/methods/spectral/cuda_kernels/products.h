// The kSubspace route makes three passes over a piece X: P = X S for a sketch S; Y = X' P; and,
// with V an orthonormal basis of Y, P = X V. The first two cannot share a pass, because a row of P
// needs a whole row of X, and no block can hold the rows that would make its part of Y worthwhile.
// A poor V could only cost variance: the remainder is whatever P V' leaves.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// Computes the sums of P = X S, and finds the peak. As on the CPU, S adds every `basis`-th column
/// with a random sign. A thread takes one plane of one row, over a span of kSteps quads.
struct SketchRows : KernelBase {
  static constexpr int kSteps = 32;  // A random word has a sign for each.
  static constexpr int kInFlight = 8;
  using Shared = Collector<uint32_t>;
  Grid<SpectralJob> grid;
  EncodeArgs call;

  static SpanSums plan(ThinMatrix p, int columns) {
    return {{nullptr, p.length, p.planes}, ceil_div(columns, kSteps * p.width())};
  }
  static int blocks(const SpanSums& sums) {
    return sums.spans * ceil_div(sums.first.length, kThreads / sums.first.planes);
  }

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const SpanSums out = job.subspace.sketch;
    const int planes = out.first.planes;
    const int height = kThreads / planes;
    const int span = task.index % out.spans;
    const int plane = thread_index() % planes;
    const int row = task.index / out.spans * height + thread_index() / planes;
    uint32_t largest = 0;
    if (thread_index() < height * planes && row < out.first.length) {
      store(out.at(span, plane, row), add_columns(job, span, plane, row, largest));
    }
    if (job.peak_is_known()) return;
    const Peak peak = Peak::of(bit_cast<float>(shared.reduce(largest, Max())));
    if (thread_index() == 0) atomic_max(job.peak, peak.bits);
  }

  ATOMO_DEVICE Quad<float> add_columns(const SpectralJob& job, int span, int plane, int row,
                                       uint32_t& largest) const {
    const auto columns = static_cast<int>(job.layout.columns);
    const int width = job.side();
    const int end = smaller(columns, (span + 1) * kSteps * width);
    const EntryReader reader = job.first_reader(call);
    Quad<uint32_t> signs =
        four_words(call.rng(job.location).words(RngStream::kSketch), span * width / 4 + plane);
    Quad<float> sums = {};
    ATOMO_NO_UNROLL
    for (int first = span * kSteps * width + 4 * plane; first < end; first += kInFlight * width) {
      read_quads<kInFlight>(
          reader, columns % 4 == 0,
          [&](int k) -> QuadPlace {
            const int column = first + k * width;
            return {static_cast<uint32_t>(row * columns + column), columns - column};
          },
          [&](int /*k*/, const Quad<float>& values) {
            largest = largest_magnitude(largest, values);
            ATOMO_UNROLL
            for (int j = 0; j < 4; ++j) {
              const uint32_t sign = signs[j] & ~kMagnitudeMask;
              sums[j] += bit_cast<float>(bit_cast<uint32_t>(values[j]) ^ sign);
              signs[j] <<= 1;
            }
          });
    }
    return sums;
  }
};

/// Computes the sums of Y = X' P, or those of P = X V and of the rows' squares.
template <Along kAlong>
struct MultiplyBasis : KernelBase {
  static constexpr int kLeastBlocks = 2;
  static constexpr bool kProjects = kAlong == Along::kRows;
  using Multiplier = ThinMultiplier<kAlong, 2, 4, kProjects>;
  using Shared = typename Multiplier::Shared;
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    if (Peak::at(job.peak).nothing_to_code()) return;
    Multiplier::run(job.reader(call), kProjects ? job.subspace.projection : job.subspace.iteration,
                    task.index, shared);
  }
};

using IterateBasis = MultiplyBasis<Along::kColumns>;
using ProjectOnBasis = MultiplyBasis<Along::kRows>;

enum class Stage { kSketch, kIterate, kProject };

/// Adds a product's spans, with one quad for each thread. The sketch was taken before the peak was
/// known, and is normalised here.
struct SumProduct : KernelBase {
  Grid<SpectralJob> grid;
  Stage stage;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const Subspace& own = job.subspace;
    const ThinMatrix out = stage == Stage::kIterate ? own.whitening.y : own.p;
    const Peak peak = Peak::at(job.peak);
    const int item = task.index * kThreads + thread_index();
    if (item >= out.size() || peak.nothing_to_code()) return;
    const SpanSums sums = stage == Stage::kSketch    ? own.sketch
                          : stage == Stage::kIterate ? own.iteration.sums
                                                     : own.projection.sums;
    Quad<float> total = sums.total(item / out.length, item % out.length);
    if (stage == Stage::kSketch && !job.peak_is_known()) {
      const Scaling<float> scale(-peak.exponent());
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) total[j] = scale(total[j]);
    }
    store(out.quads + item, total);
  }
};

}  // namespace atomo::cuda
