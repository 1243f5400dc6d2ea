// The second pass multiplies a matrix by a few vectors of its basis.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// A panel is a block's share of a view: up to kMaxBasis entries each of `height` vectors. An odd
/// stride puts the vectors of neighbouring threads in different banks.
struct Panel {
  static constexpr int kFloats = kLanes * (kMaxBasis + 1);
  float entries[kFloats];

  ATOMO_HD static constexpr int stride(int depth) { return smaller(depth, kMaxBasis) | 1; }
  ATOMO_HD static constexpr int height(int depth) {
    return kFloats / stride(depth) / kLanes * kLanes;
  }
};

ATOMO_HD inline bool may_refine(const SpectralJob& job) {
  return job.layout.route == SpectralRoute::kGram && job.layout.slots < job.side();
}

/// Returns true if all but a budget's worth of the eigenvalues are lost in the Gram matrix's
/// rounding. Left as noise, they would draw probability away from a matrix that the budget can
/// carry exactly.
ATOMO_DEVICE bool needs_refining(const SpectralJob& job, Collector<float>& collector) {
  if (!may_refine(job)) return false;
  static_assert(kMaxBasis <= kBlockThreads);
  const float own = thread_index() < job.side() ? load(job.spectrum.values + thread_index()) : 0;
  const float noise = collector.reduce(own, Max()) * 0x1p-18F;
  return collector.reduce(own > noise ? 1.0F : 0.0F, Add()) <= static_cast<float>(job.layout.slots);
}

/// Where needs_refining holds, this measures each |X v|^2 directly, into `gram_parts`.
struct Refine : KernelBase {
  static constexpr int kLeastBlocks = 2;
  struct Shared {
    Panel panel;
    Collector<float> collector;
  };
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    if (Peak::at(job.peak).nothing_to_code() || !needs_refining(job, shared.collector)) return;
    const View view = job.view;
    const int side = view.depth;
    const int pools = kThreads / side;
    const int pool = thread_index() / side;
    const float* direction = job.spectrum.vectors + thread_index() % side * side;
    const int stride = Panel::stride(side);
    const int end = smaller(view.length, (task.index + 1) * job.gram_span);
    float square = 0;
    for (int first = task.index * job.gram_span; first < end; first += Panel::height(side)) {
      const Window window = {first, smaller(Panel::height(side), end - first), 0, side};
      load_panel(job.reader(call, view), view, window, shared.panel.entries, stride);
      barrier();
      // Four vectors share each load of the direction.
      for (int vector = 4 * pool; vector < window.count && pool < pools; vector += 4 * pools) {
        const float* entries = shared.panel.entries + vector * stride;
        Quad<float> sums = {};
        for (int d = 0; d < side; ++d) {
          add_product(sums, load(direction + d),
                      {{entries[d], entries[stride + d], entries[2 * stride + d],
                        entries[3 * stride + d]}});
        }
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) square += vector + j < window.count ? sums[j] * sums[j] : 0;
      }
      barrier();
    }
    shared.panel.entries[thread_index()] = square;
    barrier();
    if (pool > 0) return;
    for (int other = 1; other < pools; ++other) {
      square += shared.panel.entries[other * side + thread_index()];
    }
    store(job.gram_parts + task.index * side + thread_index(), square);
  }
};

/// Projects the view on the vectors drawn, scales, and writes each triplet's factor.
/// On the kSubspace route, further blocks make the other factor from V. The blocks
/// also zero what the payload leaves unused.
struct Project : KernelBase {
  using Shared = Panel;
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_HD static int blocks(int64_t length, int depth) {
    return ceil_div(static_cast<int>(length), Panel::height(depth));
  }

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const SpectralLayout layout = job.layout;
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    zero_words(call.at<uint32_t>(job.location, sizeof(PieceHeader)), layout.used_words(header),
               static_cast<int64_t>(layout.num_bytes() - sizeof(PieceHeader)) / 4, task);
    const auto atoms = static_cast<int>(header.atoms);
    if (atoms == 0) return;

    View view = job.view;
    int index = task.index;
    const bool from_v = index >= blocks(view.length, view.depth);
    if (from_v) {
      index -= blocks(view.length, view.depth);
      view = {job.subspace.v, static_cast<int>(layout.columns), view.depth, true};
    }
    const bool left = view.vectors_are_rows && !from_v;
    const int first = index * Panel::height(view.depth);
    const int count = smaller(Panel::height(view.depth), view.length - first);
    const int stride = Panel::stride(view.depth);
    const int quads = job.chosen_stride() / 4;
    const float* gains = job.gains;
    float* out = job.factors(call) + (left ? 0 : layout.rows) + first;

    // Only the kSvd route has sides that take more than one turn.
    for (int done = 0; done < view.depth; done += kMaxBasis) {
      const Window window = {first, count, done, smaller(kMaxBasis, view.depth - done)};
      if (done > 0) barrier();
      load_panel(job.reader(call, view), view, window, shared.entries, stride);
      barrier();
      for (int item = thread_index(); item < count * ceil_div(atoms, 4); item += kThreads) {
        const int vector = item % count;
        const int quad = item / count;
        const auto* weights =
            reinterpret_cast<const Quad<float>*>(job.chosen) + done * quads + quad;
        Quad<float> sums = {};
        for (int d = 0; d < window.entries; ++d) {
          add_product(sums, shared.entries[vector * stride + d], load(weights + d * quads));
        }
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) {
          const int atom = 4 * quad + j;
          if (atom >= atoms) break;
          float* to = out + atom * layout.triplet_floats() + vector;
          const float part = from_v ? sums[j] : sums[j] * load(gains + atom);
          store(to, done == 0 ? part : load(to) + part);
        }
      }
    }
  }
};

}  // namespace atomo::cuda
