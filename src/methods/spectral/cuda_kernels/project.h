// The second pass multiplies a matrix by a few vectors of its basis.
#pragma once

#include "methods/spectral/cuda_kernels/panel.h"

namespace atomo::cuda {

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
  const float noise = collector.reduce(own, Max()) * kGramNoise;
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
      shared.panel.fill(job.reader(call), view, window);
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

/// Projects the piece on the vectors drawn, scales, and writes each triplet's long factor.
struct Project : KernelBase {
  using Shared = Panel;
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    job.zero_unused(call, header, task);
    const auto atoms = static_cast<int>(header.atoms);
    if (atoms == 0) return;

    const View view = job.view;
    const int first = task.index * Panel::height(view.depth);
    const int count = smaller(Panel::height(view.depth), view.length - first);
    const int half = ceil_div(count, 2);
    const int stride = Panel::stride(view.depth) / 2;
    const int quads = job.chosen_stride() / 4;
    const auto* chosen = reinterpret_cast<const Quad<float>*>(job.chosen);
    const float* gains = job.gains;
    const auto triplet_floats = static_cast<int>(job.layout.triplet_floats());
    float* out = job.factors(call) + (view.vectors_are_rows ? 0 : job.layout.rows) + first;

    // Only the kSvd route has sides that take more than one turn.
    ATOMO_NO_UNROLL
    for (int done = 0; done < view.depth; done += kMaxBasis) {
      const Window window = {first, count, done, smaller(kMaxBasis, view.depth - done)};
      if (done > 0) barrier();
      shared.fill(job.reader(call), view, window);
      barrier();
      ATOMO_NO_UNROLL
      for (int item = thread_index(); item < half * ceil_div(atoms, 4); item += kThreads) {
        const int vector = item % half;
        const int quad = item / half;
        const EntryPair* pairs = shared.pairs() + vector * stride;
        Quad<float> sums[2] = {};
        multiply(pairs, pairs + half * stride, window.entries, chosen + done * quads + quad, quads,
                 sums);
        float* to = out + int64_t{4} * quad * triplet_floats + vector;
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j, to += triplet_floats) {
          if (4 * quad + j >= atoms) break;
          const float gain = load(gains + 4 * quad + j);
          const auto write = [&](float* word, float sum) {
            store(word, done == 0 ? sum * gain : load(word) + sum * gain);
          };
          write(to, sums[0][j]);
          if (vector + half < count) write(to + half, sums[1][j]);
        }
      }
    }
  }

  // Two vectors of `count` entries share each load of the weights, which lie `stride` quads apart.
  ATOMO_DEVICE static void multiply(const EntryPair* one, const EntryPair* other, int count,
                                    const Quad<float>* weights, int stride,
                                    Quad<float> (&sums)[2]) {
    const auto add = [&](float of_one, float of_other) {
      const Quad<float> own = load(weights);
      add_product(sums[0], of_one, own);
      add_product(sums[1], of_other, own);
      weights += stride;
    };
    ATOMO_NO_UNROLL
    for (int i = 0; i < count / 2; ++i) {
      const EntryPair pairs[2] = {one[i], other[i]};
      add(pairs[0].first, pairs[1].first);
      add(pairs[0].second, pairs[1].second);
    }
    if (count % 2 != 0) add(one[count / 2].first, other[count / 2].first);
  }
};

/// On the kSubspace route, a drawn vector w gives the factors P w and V w. A thread takes one row
/// of P or of V.
struct CombineBases : KernelBase {
  Grid<SpectralJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SpectralJob& job = grid.jobs[task.job];
    const PieceHeader header = load_header(call.at<std::byte>(job.location, 0));
    job.zero_unused(call, header, task);
    const int item = task.index * kThreads + thread_index();
    if (item >= job.layout.triplet_floats()) return;
    const bool left = item < job.layout.rows;
    const ThinMatrix basis = left ? job.subspace.p : job.subspace.v;
    const int row = left ? item : item - job.subspace.p.length;
    const auto atoms = static_cast<int>(header.atoms);
    const int quads = job.chosen_stride() / 4;
    for (int quad = 0; 4 * quad < atoms; ++quad) {
      const auto* weights = reinterpret_cast<const Quad<float>*>(job.chosen) + quad;
      Quad<float> sums = {};
      for (int plane = 0; plane < basis.planes; ++plane) {
        const Quad<float> values = load(basis.at(plane, row));
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) {
          add_product(sums, values[j], load(weights + (4 * plane + j) * quads));
        }
      }
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        const int atom = 4 * quad + j;
        if (atom >= atoms) break;
        store(job.factors(call) + atom * job.layout.triplet_floats() + item,
              left ? sums[j] * load(job.gains + atom) : sums[j]);
      }
    }
  }
};

}  // namespace atomo::cuda
