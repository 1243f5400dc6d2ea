// These kernels build Gram matrices, in one pass that also finds the peak.
#pragma once

#include "methods/spectral/cuda_kernels/panel.h"

namespace atomo::cuda {

/// Sums the Gram matrix of a span of vectors. A thread keeps one kEdge x kEdge patch of the lower
/// triangle in registers. Where there are few patches, several pools of threads share the vectors.
///
/// The span is read as it is. Only if its own peak then proves too small or too large for squares
/// in float32 is it read again, scaled.
template <int kEdge>
struct GramParts : KernelBase {
  static constexpr int kLeastBlocks = kEdge == 6 ? 2 : 1;
  static constexpr int kSlack = 40;
  static_assert(kEdge % 2 == 0 && kEdge <= Panel::kSpareFloats);

  ATOMO_HD static constexpr int patches(int side) {
    return ceil_div(side, kEdge) * (ceil_div(side, kEdge) + 1) / 2;
  }
  static constexpr bool fits(int side) { return patches(side) <= kThreads; }

  struct Shared {
    Panel panel;
    Collector<uint32_t> collector;
  };
  using Patch = float[kEdge][kEdge];

  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    EntryReader reader = job.first_reader(call);
    Patch sums;
    ATOMO_NO_UNROLL
    for (bool scaled = job.peak_is_known();; scaled = true) {
      const uint32_t own = accumulate(job, reader, task.index, shared, sums);
      if (scaled) break;
      const Peak peak = Peak::of(bit_cast<float>(shared.collector.reduce(own, Max())));
      if (thread_index() == 0) atomic_max(job.peak, peak.bits);
      reader.exponent = peak.exponent(kSlack);
      if (peak.nothing_to_code() || reader.exponent == 0) break;
    }
    if (thread_index() == 0) store(job.gram_exponents + task.index, reader.exponent);
    write(job.side(), sums, shared, job.gram_parts + task.index * job.side() * job.side());
  }

  struct Corner {
    int row;
    int column;
  };
  ATOMO_DEVICE static Corner corner_of(int patch) {
    const int row = (static_cast<int>(sqrtf(static_cast<float>(8 * patch + 2))) - 1) / 2;
    return {row * kEdge, (patch - row * (row + 1) / 2) * kEdge};
  }

  ATOMO_DEVICE static uint32_t accumulate(const SpectralJob& job, const EntryReader& reader,
                                          int index, Shared& shared, Patch& sums) {
    const View view = job.view;
    const int count = patches(view.depth);
    const int pools = kThreads / count;
    const int pool = thread_index() / count;
    const Corner corner = corner_of(thread_index() % count);
    const int stride = Panel::stride(view.depth) / 2;
    const int height = Panel::height(view.depth);
    const int end = smaller(view.length, (index + 1) * job.gram_span);
    ATOMO_UNROLL
    for (int i = 0; i < kEdge * kEdge; ++i) sums[i / kEdge][i % kEdge] = 0;
    uint32_t largest = 0;
    ATOMO_NO_UNROLL
    for (int first = index * job.gram_span; first < end; first += height) {
      const Window window = {first, smaller(height, end - first), 0, view.depth};
      barrier();
      largest = larger(largest, shared.panel.fill(reader, view, window));
      barrier();
      if (pool >= pools) continue;
      const int last = window.count * stride;
      ATOMO_NO_UNROLL
      for (int place = pool * stride; place < last; place += pools * stride) {
        // What lies past a vector's depth reaches only sums that are never written.
        const EntryPair* vector = shared.panel.pairs() + place;
        add_outer_product(vector + corner.row / 2, vector + corner.column / 2, sums);
      }
    }
    return largest;
  }

  ATOMO_DEVICE static void add_outer_product(const EntryPair* lefts, const EntryPair* rights,
                                             Patch& sums) {
    ATOMO_UNROLL
    for (int i = 0; i < kEdge; i += 2) {
      const EntryPair left = lefts[i / 2];
      ATOMO_UNROLL
      for (int j = 0; j < kEdge; j += 2) {
        const EntryPair right = rights[j / 2];
        sums[i][j] = fmaf(left.first, right.first, sums[i][j]);
        sums[i][j + 1] = fmaf(left.first, right.second, sums[i][j + 1]);
        sums[i + 1][j] = fmaf(left.second, right.first, sums[i + 1][j]);
        sums[i + 1][j + 1] = fmaf(left.second, right.second, sums[i + 1][j + 1]);
      }
    }
  }

  // Adds up the pools' sums, with as many rows of every patch at a time as the panel holds.
  ATOMO_DEVICE static void write(int side, const Patch& sums, Shared& shared, float* part) {
    constexpr int kRows = Panel::kFloats / kThreads / kEdge;
    constexpr int kStaged = kRows * kEdge;
    static_assert(kEdge % kRows == 0);
    const int count = patches(side);
    const int pools = kThreads / count;
    float* staged = shared.panel.entries;
    ATOMO_UNROLL
    for (int top = 0; top < kEdge; top += kRows) {
      barrier();
      ATOMO_UNROLL
      for (int i = 0; i < kStaged; ++i) {
        staged[thread_index() * kStaged + i] = sums[top + i / kEdge][i % kEdge];
      }
      barrier();
      ATOMO_NO_UNROLL
      for (int item = thread_index(); item < count * kStaged; item += kThreads) {
        const Corner corner = corner_of(item / kStaged);
        const int row = corner.row + top + item % kStaged / kEdge;
        const int column = corner.column + item % kEdge;
        if (row >= side || column > row) continue;
        float sum = 0;
        ATOMO_NO_UNROLL
        for (int pool = 0; pool < pools; ++pool) sum += staged[pool * count * kStaged + item];
        store(part + row * side + column, sum);
      }
    }
  }
};

using SmallGramParts = GramParts<6>;
using LargeGramParts = GramParts<12>;
static_assert(LargeGramParts::fits(kMaxBasis));

/// Adds the parts into `spectrum.vectors`, on the scale where the piece's peak lies in [1, 2). A
/// zero or non-finite piece gives zeros, so that no solver ever sees a NaN.
struct SumGram : KernelBase {
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const int side = job.side();
    const int item = task.index * kThreads + thread_index();
    const int row = item / side;
    const int column = item % side;
    if (row >= side || column > row) return;
    const Peak peak = Peak::at(job.peak);
    const int parts = peak.nothing_to_code() ? 0 : job.gram_tasks;
    double sum = 0;
    for (int part = 0; part < parts; ++part) {
      sum += load(job.gram_parts + part * side * side + item) *
             power_of_two<double>(2 * (load(job.gram_exponents + part) - peak.exponent()));
    }
    if (row == column && sum > 0) store(job.lines_in_use + row, 1U);
    store(job.spectrum.vectors + item, static_cast<float>(sum));
    store(job.spectrum.vectors + column * side + row, static_cast<float>(sum));
  }
};

/// Copies the piece for cuSOLVER's SVD, which overwrites its input and takes only tall matrices.
struct StageMatrix : KernelBase {
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const View view = job.view;
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    Quad<float> values[kRuns] = {};
    if (!Peak::at(job.peak).nothing_to_code()) job.reader(call).read(share, values);
    for_each_entry([&](int run, int j) {
      const int i = share.entry(run, j);
      if (i >= job.location.entries) return;
      const int place = view.vectors_are_rows ? i % view.depth * view.length + i / view.depth : i;
      store(job.staged + place, values[run][j]);
      if (values[run][j] != 0) store(job.lines_in_use + place / view.length, 1U);
    });
  }
};

}  // namespace atomo::cuda
