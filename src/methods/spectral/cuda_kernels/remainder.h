// These kernels compute the rows of R = X - P V', on the kSubspace route.
#pragma once

#include "kernels/cuda/factor.h"
#include "methods/spectral/cuda_kernels/products.h"

namespace atomo::cuda {

/// Each thread computes the norm of one row of R.
struct MeasureRemainder : KernelBase {
  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const Product product = Product::of(job, Stage::kProject);
    const int row = task.index * kThreads + thread_index();
    if (row >= product.view.length || Peak::at(job.peak).nothing_to_code()) return;
    float whole = 0;
    for (int span = 0; span < product.spans(); ++span) {
      whole += load(job.subspace.row_squares + span * product.view.length + row);
    }
    const auto* p = reinterpret_cast<const Quad<float>*>(job.subspace.p + row * product.rank);
    float within = 0;
    for (int quad = 0; quad < product.rank / 4; ++quad) {
      const Quad<float> values = load(p + quad);
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) within = fmaf(values[j], values[j], within);
    }
    store(job.subspace.row_norms + row,
          sqrtf(larger(whole - within, whole * static_cast<float>(kRemainderFloor))));
  }
};

/// A block computes one drawn row, and rounds it into the payload.
struct WriteRemainder : KernelBase {
  static constexpr int kLeastBlocks = 1;
  struct Shared {
    Quad<float> p[kMaxBasis / 4];
    Collector<uint32_t> collector;
  };
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const SpectralLayout layout = job.layout;
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    const int slot = task.index;
    if (slot >= static_cast<int>(header.rows)) return;
    auto* words = call.at<uint32_t>(job.location, sizeof(PieceHeader));
    const auto row = static_cast<int>(load(words + layout.row_indices(header) + slot));
    const auto columns = static_cast<int>(layout.columns);
    const int quads = job.side() / 4;
    if (thread_index() < quads) {
      shared.p[thread_index()] =
          load(reinterpret_cast<const Quad<float>*>(job.subspace.p) + row * quads + thread_index());
    }
    barrier();

    float* remainder = job.subspace.remainder + slot * columns;
    const auto* v = reinterpret_cast<const Quad<float>*>(job.subspace.v);
    const float gain = load(job.subspace.row_gains + slot);
    uint32_t largest = 0;
    job.reader(call, View{}).open([&](const auto* from, auto convert) {
      for (int column = thread_index(); column < columns; column += kThreads) {
        float value = convert(load(from + row * columns + column));
        for (int quad = 0; quad < quads; ++quad) {
          const Quad<float> basis = load(v + column * quads + quad);
          ATOMO_UNROLL
          for (int j = 0; j < 4; ++j) value = fmaf(-shared.p[quad][j], basis[j], value);
        }
        store(remainder + column, layout.right().rounded() ? value * gain : value);
        largest = larger(largest, magnitude_bits(value));
      }
    });
    const FactorNoise noise = {call.rng(job.location).words(RngStream::kRounding),
                               slot * layout.row_noise_stride()};
    if (layout.right().rounded()) {
      return round_factor(layout.right(), remainder, noise,
                          job.body(call) + layout.row_factor(header, slot), nullptr);
    }
    // The reduction's barriers also let each thread read what the others stored.
    const auto scale = bit_cast<float>(shared.collector.reduce(largest, Max()));

    const QuantisedLayout quantiser = layout.row_quantiser();
    const Normaliser to_fixed = quantiser.to_fixed_point(scale);
    for (int first = 4 * thread_index(); first < columns; first += 4 * kThreads) {
      const Quad<uint32_t> dither = noise(first);
      uint32_t codes = 0;
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        if (first + j >= columns) break;
        const float value = load(remainder + first + j);
        codes |= quantiser.code(value, to_fixed, dither[j]) << (8 * j);
      }
      store(words + layout.row_codes(header, slot) + first / 4, codes);
    }
    if (thread_index() == 0) {
      store(job.body(call) + layout.row_scales(header) + slot, scale * gain);
    }
  }
};

}  // namespace atomo::cuda
