// These kernels find the sizes of a matrix's rows and columns, for a balanced LowRankLayout.
#pragma once

#include "methods/lowrank/cuda_kernels/iteration.h"

namespace atomo::cuda {

/// Computes partial squared norms, over the products' spans: all the rows', then all the columns'.
/// In the first blocks a warp takes a span of a row, and in the others a thread one of a column.
struct SquareLines : KernelBase {
  static constexpr int kWarps = kThreads / kLanes;
  Grid<LowRankJob> grid;
  EncodeArgs call;

  ATOMO_HD static int row_parts(const LowRankJob& job) {
    return MultiplyRows::spans(job) * job.rows();
  }
  ATOMO_HD static int column_parts(const LowRankJob& job) {
    return MultiplyColumns::spans(job) * job.columns();
  }
  ATOMO_HD static int blocks(const LowRankJob& job) {
    return ceil_div(row_parts(job), kWarps) + ceil_div(column_parts(job), kThreads);
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    if (job.skips(false)) return;
    const int rows = job.rows();
    const int columns = job.columns();
    const auto sum_squares = [&](int first, int end, int stride) {
      float sum = 0;
      job.reader(call).open([&](const auto* from, auto convert) {
        for (int i = first; i < end; i += stride) {
          const float value = convert(load(from + i));
          sum = fmaf(value, value, sum);
        }
      });
      return sum;
    };
    const int row_blocks = ceil_div(row_parts(job), kWarps);
    if (task.index < row_blocks) {
      const int part = task.index * kWarps + warp_index();
      if (part >= row_parts(job)) return;
      const int row = part % rows * columns;
      const int first = part / rows * MultiplyRows::kSpan;
      const int end = smaller(columns, first + MultiplyRows::kSpan);
      const float sum =
          warp_reduce(sum_squares(row + first + lane_index(), row + end, kLanes), Add());
      if (lane_index() == 0) store(job.parts + part, sum);
      return;
    }
    const int part = (task.index - row_blocks) * kThreads + thread_index();
    if (part >= column_parts(job)) return;
    const int top = part / columns * MultiplyColumns::kSpan;
    const int bottom = smaller(rows, top + MultiplyColumns::kSpan);
    store(job.parts + row_parts(job) + part,
          sum_squares(top * columns + part % columns, bottom * columns, columns));
  }
};

/// One block for each piece writes the LineSizes, which are zeros where there is nothing to code.
struct SizeLines : KernelBase {
  using Shared = Collector<float>;
  Grid<LowRankJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    if (job.skips(false)) {
      return zero_words(job.row_sizes(call), 0, job.layout.atoms.left_factor(0), task);
    }
    const int row_parts = SquareLines::row_parts(job);
    float own = 0;
    for (int i = thread_index(); i < row_parts; i += kThreads) own += load(job.parts + i);
    const float total = shared.reduce(own, Add());
    const auto write = [&](const float* parts, int count, int lines, uint32_t* words) {
      for (int index = thread_index(); index < LineSizes::words(lines); index += kThreads) {
        uint32_t word = 0;
        const int first = index * LineSizes::kInWord;
        for (int line = first; line < smaller(lines, first + LineSizes::kInWord); ++line) {
          float square = 0;
          for (int i = line; i < count; i += lines) square += load(parts + i);
          word |= LineSizes::code(square / total, lines, line);
        }
        store(words + index, word);
      }
    };
    write(job.parts, row_parts, job.rows(), job.row_sizes(call));
    write(job.parts + row_parts, SquareLines::column_parts(job), job.columns(),
          job.column_sizes(call));
  }
};

}  // namespace atomo::cuda
