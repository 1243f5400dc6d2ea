#pragma once

#include <algorithm>

#include "codec/cuda/launch.h"
#include "codec/cuda/thin_memory.h"
#include "methods/spectral/cuda_kernels/orthonormal.h"
#include "methods/spectral/cuda_kernels/products.h"
#include "methods/spectral/cuda_kernels/project.h"
#include "methods/spectral/cuda_kernels/remainder.h"
#include "methods/spectral/cuda_kernels/row_draw.h"

namespace atomo::cuda {

/// This launches the kSubspace route's kernels, before and after the steps that all routes share.
class SubspaceSteps {
 public:
  /// Returns how many remainder rows a payload can hold.
  static int64_t most_rows(const SpectralLayout& layout) {
    if (layout.route != SpectralRoute::kSubspace) return 0;
    return std::min(layout.rows, layout.rows_in_slots(layout.slots));
  }

  static Subspace allocate(const SpectralJob& job, Workspace& space, AtomicCounters& counters) {
    const SpectralLayout& layout = job.layout;
    Subspace own = {};
    own.p = take_thin(space, layout.rows, layout.basis);
    own.whitening = take_whitening(space, take_thin(space, layout.columns, layout.basis));
    own.v = take_thin(space, layout.columns, layout.basis);
    own.sketch = SketchRows::plan(own.p, own.v.length);
    own.iteration = IterateBasis::Multiplier::plan(own.p, own.v.length);
    own.projection = ProjectOnBasis::Multiplier::plan(own.v, own.p.length);
    take_sums(space, {&own.sketch, &own.iteration.sums, &own.projection.sums});
    own.projection.squares = space.take<float>(own.projection.sums.spans * layout.rows);
    own.row_norms = space.take<float>(layout.rows);
    own.row_totals = space.take<RowTotals>(own.p.strips());
    if (RowDrawer::is_tall(job)) {
      own.draw = space.take<SpectralDraw>(1);
      own.rates = space.take<float>(RowDrawer::kTallies);
      own.tallies = space.take<TicketCount>(RowDrawer::kTallies * own.p.strips());
    }
    own.row_gains = space.take<float>(most_rows(layout));
    own.remainder = space.take<float>(most_rows(layout) * layout.columns);
    own.row_peaks = counters.take(most_rows(layout));
    return own;
  }

  SubspaceSteps() = default;
  SubspaceSteps(const GridBuilder<SpectralJob>& grids, cudaStream_t stream) : stream_(stream) {
    using Job = SpectralJob;
    const auto grid = [&](int64_t items_a_block, const auto& items) {
      return grids.grid(items_a_block, [&](const Job& job) -> int64_t {
        return job.layout.route == SpectralRoute::kSubspace ? items(job) : 0;
      });
    };
    sketch_ = grid(1, [](const Job& job) { return SketchRows::blocks(job.subspace.sketch); });
    iteration_ = grid(
        1, [](const Job& job) { return IterateBasis::Multiplier::blocks(job.subspace.iteration); });
    projection_ = grid(1, [](const Job& job) {
      return ProjectOnBasis::Multiplier::blocks(job.subspace.projection);
    });
    left_quads_ = grid(kBlockThreads, [](const Job& job) { return job.subspace.p.size(); });
    right_quads_ = grid(kBlockThreads, [](const Job& job) { return job.subspace.v.size(); });
    left_strips_ = grid(1, [](const Job& job) { return job.subspace.p.strips(); });
    right_strips_ = grid(1, [](const Job& job) { return job.subspace.v.strips(); });
    tall_strips_ = grid(
        1, [](const Job& job) { return RowDrawer::is_tall(job) ? job.subspace.p.strips() : 0; });
    pieces_ = grid(1, [](const Job& /*job*/) { return 1; });
    factor_entries_ =
        grid(kBlockThreads, [](const Job& job) { return job.layout.triplet_floats(); });
    remainder_entries_ = grid(1, [](const Job& job) {
      return most_rows(job.layout) * ComputeRemainder::blocks_a_row(job);
    });
    remainder_codes_ = grid(1, [](const Job& job) {
      return most_rows(job.layout) * RoundRemainder::blocks_a_row(job);
    });
  }

  /// Computes P, V, the parts of P's Gram matrix, and the norms of the remainder's rows.
  void find(const EncodeArgs& call) const {
    launch<SketchRows>(stream_, sketch_, call);
    launch<SumProduct>(stream_, left_quads_, Stage::kSketch);
    launch<IterateBasis>(stream_, iteration_, call);
    launch<SumProduct>(stream_, right_quads_, Stage::kIterate);
    launch<FindOverlaps>(stream_, right_strips_);
    launch<FindWhitening>(stream_, pieces_);
    launch<Whiten>(stream_, right_quads_);
    launch<ProjectOnBasis>(stream_, projection_, call);
    launch<SumProduct>(stream_, left_quads_, Stage::kProject);
    launch<MeasureRemainder>(stream_, left_strips_);
  }

  /// Finishes the draw, and writes the unrounded triplets and the remainder.
  void write(const EncodeArgs& call) const {
    for (int step = 0; step <= RowDrawer::kTallies; ++step) {
      launch<DrawTallRows>(stream_, tall_strips_, call, step);
    }
    launch<CombineBases>(stream_, factor_entries_, call);
    launch<ComputeRemainder>(stream_, remainder_entries_, call);
    launch<RoundRemainder>(stream_, remainder_codes_, call);
  }

 private:
  cudaStream_t stream_ = nullptr;
  Grid<SpectralJob> sketch_;
  Grid<SpectralJob> iteration_;
  Grid<SpectralJob> projection_;
  Grid<SpectralJob> left_quads_;
  Grid<SpectralJob> right_quads_;
  Grid<SpectralJob> left_strips_;
  Grid<SpectralJob> right_strips_;
  Grid<SpectralJob> tall_strips_;
  Grid<SpectralJob> pieces_;
  Grid<SpectralJob> factor_entries_;
  Grid<SpectralJob> remainder_entries_;
  Grid<SpectralJob> remainder_codes_;
};

}  // namespace atomo::cuda
