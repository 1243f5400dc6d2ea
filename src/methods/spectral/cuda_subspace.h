#pragma once

#include <algorithm>

#include "codec/cuda/launch.h"
#include "methods/spectral/cuda_kernels/orthonormal.h"
#include "methods/spectral/cuda_kernels/remainder.h"

namespace atomo::cuda {

/// This launches the kSubspace route's kernels, before and after the steps that all routes share.
class SubspaceSteps {
 public:
  static Subspace allocate(const SpectralJob& job, Workspace& space) {
    const SpectralLayout& layout = job.layout;
    const int64_t rank = layout.basis;
    const Product down = Product::of(job, Stage::kIterate);
    const Product across = Product::of(job, Stage::kProject);
    return {.p = space.take<float>(layout.rows * rank),
            .y = space.take<float>(layout.columns * rank),
            .v = space.take<float>(layout.columns * rank),
            .parts = space.take<float>(
                rank * std::max(down.spans() * layout.columns, across.spans() * layout.rows)),
            .row_squares = space.take<float>(across.spans() * layout.rows),
            .overlap_parts = space.take<double>(OverlapParts::spans(job) * rank * rank),
            .whitening = space.take<double>(rank * rank + rank),
            .row_norms = space.take<float>(layout.rows),
            .row_gains = space.take<float>(most_rows(layout)),
            .remainder = space.take<float>(most_rows(layout) * layout.columns)};
  }

  SubspaceSteps() = default;
  SubspaceSteps(const GridBuilder<SpectralJob>& grids, cudaStream_t stream) : stream_(stream) {
    using Job = SpectralJob;
    const auto grid = [&](int64_t items_a_block, const auto& items) {
      return grids.grid(items_a_block, [&](const Job& job) -> int64_t {
        return job.layout.route == SpectralRoute::kSubspace ? items(job) : 0;
      });
    };
    const auto product = [&](Stage stage) -> ProductGrids {
      return {grid(1,
                   [&](const Job& job) {
                     return Product::of(job, stage).tiles() * Product::of(job, stage).spans();
                   }),
              grid(kBlockThreads, [&](const Job& job) { return Product::of(job, stage).quads(); })};
    };
    across_ = product(Stage::kProject);
    down_ = product(Stage::kIterate);
    overlaps_ = grid(kBlockThreads, [](const Job& job) {
      return OverlapParts::spans(job) * job.side() * job.side();
    });
    pieces_ = grid(1, [](const Job& /*job*/) { return 1; });
    whitened_ = grid(kBlockThreads, [](const Job& job) { return Whiten::threads(job); });
    rows_ = grid(kBlockThreads, [](const Job& job) { return job.layout.rows; });
    slots_ = grid(1, [](const Job& job) { return most_rows(job.layout); });
  }

  /// Computes P, V and the norms of the remainder's rows.
  void find(const EncodeArgs& call) const {
    launch<DrawSigns>(stream_, down_.sums, call);
    multiply(across_, Stage::kSketch, call);
    multiply(down_, Stage::kIterate, call);
    launch<OverlapParts>(stream_, overlaps_);
    launch<FindWhitening>(stream_, pieces_);
    launch<Whiten>(stream_, whitened_);
    multiply(across_, Stage::kProject, call);
    launch<MeasureRemainder>(stream_, rows_);
  }

  void write_remainder(const EncodeArgs& call) const {
    launch<WriteRemainder>(stream_, slots_, call);
  }

 private:
  struct ProductGrids {
    Grid<SpectralJob> parts;
    Grid<SpectralJob> sums;
  };

  static int64_t most_rows(const SpectralLayout& layout) {
    return std::min(layout.rows, layout.rows_in_slots(layout.slots));
  }

  void multiply(const ProductGrids& grids, Stage stage, const EncodeArgs& call) const {
    launch<MultiplyParts>(stream_, grids.parts, call, stage);
    launch<SumParts>(stream_, grids.sums, stage);
  }

  cudaStream_t stream_ = nullptr;
  ProductGrids across_;
  ProductGrids down_;
  Grid<SpectralJob> overlaps_;
  Grid<SpectralJob> pieces_;
  Grid<SpectralJob> whitened_;
  Grid<SpectralJob> rows_;
  Grid<SpectralJob> slots_;
};

}  // namespace atomo::cuda
