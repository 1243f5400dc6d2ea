// These kernels compute the rows of R = X - P V', on the kSubspace route.
#pragma once

#include "kernels/cuda/factor.h"
#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// Over one strip of P, a block computes the norms of R's rows, and its part of P's Gram matrix.
struct MeasureRemainder : KernelBase {
  static constexpr int kLeastBlocks = 2;
  using Shared = Collector<RowTotals>;
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const Peak peak = Peak::at(job.peak);
    if (peak.nothing_to_code()) return;
    const Subspace& own = job.subspace;
    const ThinMatrix p = own.p;
    RowTotals totals = {};
    const int end = p.strip_end(task.index);
    for (int row = p.strip_begin(task.index) + thread_index(); row < end; row += kThreads) {
      float whole = 0;
      for (int span = 0; span < own.projection.sums.spans; ++span) {
        whole += load(own.projection.squares + span * p.length + row);
      }
      float within = 0;
      for (int plane = 0; plane < p.planes; ++plane) {
        const Quad<float> values = load(p.at(plane, row));
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) within = fmaf(values[j], values[j], within);
      }
      const float norm = sqrtf(larger(whole - within, whole * static_cast<float>(kRemainderFloor)));
      store(own.row_norms + row, norm);
      totals = totals + RowTotals{norm, norm > 0 ? 1.0 : 0.0};
    }
    totals = shared.reduce(totals, Add());
    if (thread_index() == 0) {
      store(own.row_totals + task.index, totals);
      store(job.gram_exponents + task.index, peak.exponent());
    }
    write_overlaps(p, task.index, job.gram_parts);
  }
};

/// Computes the drawn rows and their peaks, with one entry for each thread.
struct ComputeRemainder : KernelBase {
  static constexpr int kLeastBlocks = 2;
  using Shared = Collector<uint32_t>;
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_HD static int blocks_a_row(const SpectralJob& job) {
    return ceil_div(job.subspace.v.length, kThreads);
  }

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    const int slot = task.index / blocks_a_row(job);
    if (slot >= static_cast<int>(header.rows)) return;
    const Subspace& own = job.subspace;
    const auto* words = call.at<uint32_t>(job.location, sizeof(PieceHeader));
    const auto row = static_cast<int>(load(words + job.layout.row_indices(header) + slot));
    const int columns = own.v.length;
    const int column = task.index % blocks_a_row(job) * kThreads + thread_index();
    float value = 0;
    if (column < columns) {
      job.reader(call).open([&](const auto* from, auto convert) {
        value = convert(load(from + row * columns + column));
      });
      for (int plane = 0; plane < own.v.planes; ++plane) {
        const Quad<float> along = load(own.p.at(plane, row));
        const Quad<float> basis = load(own.v.at(plane, column));
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) value = fmaf(-along[j], basis[j], value);
      }
      const float gain = job.layout.right().rounded() ? load(own.row_gains + slot) : 1;
      store(own.remainder + slot * columns + column, value * gain);
    }
    const uint32_t largest = shared.reduce(magnitude_bits(value), Max());
    if (thread_index() == 0) atomic_max(own.row_peaks + slot, largest);
  }
};

/// Rounds the drawn rows into the payload. A thread takes a stretch of a row that is a rounded
/// factor, and a quad of any other.
struct RoundRemainder : KernelBase {
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_HD static int blocks_a_row(const SpectralJob& job) {
    return ceil_div(job.subspace.v.length,
                    kThreads * (job.layout.right().rounded() ? kStretch : 4));
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const SpectralLayout layout = job.layout;
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    const int slot = task.index / blocks_a_row(job);
    if (slot >= static_cast<int>(header.rows)) return;
    const int item = task.index % blocks_a_row(job) * kThreads + thread_index();
    const auto columns = static_cast<int>(layout.columns);
    const float* remainder = job.subspace.remainder + slot * columns;
    const FactorNoise noise = {call.rng(job.location).words(RngStream::kRounding),
                               slot * layout.row_noise_stride()};
    if (layout.right().rounded()) {
      return round_stretch(layout.right(), item, remainder, noise,
                           job.body(call) + layout.row_factor(header, slot));
    }

    const int first = 4 * item;
    if (first >= columns) return;
    const auto scale = bit_cast<float>(static_cast<uint32_t>(load(job.subspace.row_peaks + slot)));
    const QuantisedLayout quantiser = layout.row_quantiser();
    const Normaliser to_fixed = quantiser.to_fixed_point(scale);
    const Quad<uint32_t> dither = noise(first);
    uint32_t codes = 0;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (first + j >= columns) break;
      codes |= quantiser.code(load(remainder + first + j), to_fixed, dither[j]) << (8 * j);
    }
    auto* words = call.at<uint32_t>(job.location, sizeof(PieceHeader));
    store(words + layout.row_codes(header, slot) + item, codes);
    if (item == 0) {
      store(job.body(call) + layout.row_scales(header) + slot,
            scale * load(job.subspace.row_gains + slot));
    }
  }
};

}  // namespace atomo::cuda
