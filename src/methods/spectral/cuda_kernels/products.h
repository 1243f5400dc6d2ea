// The kSubspace route makes three passes over a piece X: P = X S for random signs S; Y = X' P; and,
// with V an orthonormal basis of Y, P = X V. The first two cannot share a pass, because a row of P
// needs a whole row of X, and no block can hold the rows that would make its part of Y worthwhile.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

enum class Stage { kSketch, kIterate, kProject };

/// One stage computes out = view * weights, cut into tiles of vectors and spans of entries.
struct Product {
  static constexpr int kHeight = kLanes;
  static constexpr int kLeastSpan = 1024;
  static constexpr int kMostSpans = 256;

  View view;
  const float* weights;
  float* out;
  int rank;

  ATOMO_HD static Product of(const SpectralJob& job, Stage stage) {
    const auto rows = static_cast<int>(job.layout.rows);
    const auto columns = static_cast<int>(job.layout.columns);
    const Subspace& own = job.subspace;
    if (stage == Stage::kIterate)
      return {{nullptr, columns, rows, false}, own.p, own.y, job.side()};
    return {{nullptr, rows, columns, true}, own.v, own.p, job.side()};
  }
  ATOMO_HD int span() const {
    return round_up(larger(ceil_div(view.depth, kMostSpans), 32 * rank), kLeastSpan);
  }
  ATOMO_HD int spans() const { return ceil_div(view.depth, span()); }
  ATOMO_HD int tiles() const { return ceil_div(view.length, kHeight); }
  ATOMO_HD int quads() const { return view.length * (rank / 4); }
};

/// Writes S where V will be, four signs a thread.
struct DrawSigns : KernelBase {
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const int quad = task.index * kThreads + thread_index();
    if (quad >= job.layout.columns * job.side() / 4) return;
    const Quad<uint32_t> words = four_words(call.rng(job.location).words(RngStream::kSketch), quad);
    const auto sign = [&](int j) { return words[j] % 2 == 0 ? 1.0F : -1.0F; };
    store(reinterpret_cast<Quad<float>*>(job.subspace.v) + quad,
          {{sign(0), sign(1), sign(2), sign(3)}});
  }
};

/// Computes one tile and span of a product. A lane takes one vector, and a warp four columns in
/// every 32. The sketch also finds the peak, and the projection the rows' squared norms.
struct MultiplyParts : KernelBase {
  static constexpr int kLeastBlocks = 2;
  static constexpr int kDepth = 128;
  static constexpr int kQuads = kThreads / kLanes;
  static constexpr int kGroups = kMaxBasis / (4 * kQuads);
  struct Shared {
    float panel[Product::kHeight * (kDepth + 1)];
    Quad<float> weights[kDepth][kQuads];
    Collector<uint32_t> collector;
  };
  Grid<SpectralJob> grid;
  EncodeArgs call;
  Stage stage;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const bool sketching = stage == Stage::kSketch;
    if (!sketching && Peak::at(job.peak).nothing_to_code()) return;
    const Product product = Product::of(job, stage);
    const View& view = product.view;
    const EntryReader reader = sketching ? job.first_reader(call, view) : job.reader(call, view);
    const int quads = product.rank / 4;
    const int span = task.index / product.tiles();
    const int first = task.index % product.tiles() * Product::kHeight;
    const int count = smaller(Product::kHeight, view.length - first);
    const int end = smaller(view.depth, (span + 1) * product.span());
    const bool active = lane_index() < count;
    const bool measures = active && stage == Stage::kProject && warp_index() == 0;
    const float* entries = shared.panel + lane_index() * (kDepth + 1);

    Quad<float> sums[kGroups] = {};
    double square = 0;
    uint32_t largest = 0;
    for (int done = span * product.span(); done < end; done += kDepth) {
      const Window window = {first, count, done, smaller(kDepth, end - done)};
      largest = larger(largest, load_panel(reader, view, window, shared.panel, kDepth + 1));
      ATOMO_UNROLL
      for (int group = 0; group < kGroups; ++group) {
        if (group * kQuads >= quads) break;
        const auto* from = reinterpret_cast<const Quad<float>*>(product.weights) + done * quads;
        const int quad = group * kQuads + thread_index() % kQuads;
        for (int d = thread_index() / kQuads; d < window.entries && quad < quads; d += kLanes) {
          shared.weights[d][quad % kQuads] = load(from + d * quads + quad);
        }
        barrier();
        if (active && group * kQuads + warp_index() < quads) {
          // Short sums keep the rounding well below kRemainderFloor.
          Quad<float> part = {};
          for (int d = 0; d < window.entries; ++d) {
            add_product(part, entries[d], shared.weights[d][warp_index()]);
          }
          add_product(sums[group], 1, part);
        }
        if (measures && group == 0) {
          float part = 0;
          for (int d = 0; d < window.entries; ++d) part = fmaf(entries[d], entries[d], part);
          square += part;
        }
        barrier();
      }
    }

    const int place = span * view.length + first + lane_index();
    ATOMO_UNROLL
    for (int group = 0; group < kGroups; ++group) {
      const int quad = group * kQuads + warp_index();
      if (!active || quad >= quads) break;
      store(reinterpret_cast<Quad<float>*>(job.subspace.parts) + place * quads + quad, sums[group]);
    }
    if (measures) store(job.subspace.row_squares + place, static_cast<float>(square));
    if (sketching && !job.peak_is_known(view)) {
      largest = shared.collector.reduce(largest, Max());
      if (thread_index() == 0) atomic_max(job.peak, Peak::of(bit_cast<float>(largest)).bits);
    }
  }
};

/// Adds a product's spans, four sums a thread. The sketch was taken before the peak was known, and
/// is normalised here. It only steers the subspace, so a sum that overflowed may simply be cut.
struct SumParts : KernelBase {
  Grid<SpectralJob> grid;
  Stage stage;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const Product product = Product::of(job, stage);
    const Peak peak = Peak::at(job.peak);
    const int quad = task.index * kThreads + thread_index();
    if (quad >= product.quads() || peak.nothing_to_code()) return;
    const auto* parts = reinterpret_cast<const Quad<float>*>(job.subspace.parts) + quad;
    Quad<float> sums = {};
    for (int span = 0; span < product.spans(); ++span) {
      add_product(sums, 1, load(parts + span * product.quads()));
    }
    if (stage == Stage::kSketch && !job.peak_is_known(product.view)) {
      const Scaling<float> scale(-peak.exponent());
      const float limit = largest_finite<float>();
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) sums[j] = scale(fminf(fmaxf(sums[j], -limit), limit));
    }
    store(reinterpret_cast<Quad<float>*>(product.out) + quad, sums);
  }
};

}  // namespace atomo::cuda
