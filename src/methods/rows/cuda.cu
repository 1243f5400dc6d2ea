#include "codec/cuda/launch.h"
#include "methods/rows/cuda_kernels/rows.h"
#include "methods/rows/method.h"

namespace atomo::cuda {
namespace {

class RowsLauncher final : public Launcher {
 public:
  RowsLauncher(const std::vector<Placed<RowsLayout>>& pieces, Workspace& space)
      : stream_(space.stream()), counters_(space, std::ssize(pieces)) {
    std::vector<Placed<EntryLayout>> draws;
    draws.reserve(pieces.size());
    size_t norm_bytes = 0;
    size_t drawn_bytes = 0;
    for (const auto& [location, layout] : pieces) {
      PieceLocation& own =
          draws.emplace_back(Placed<EntryLayout>{location, layout.draw()}).location;
      own.dtype = DType::kFloat32;
      own.entries = static_cast<int>(layout.rows);
      own.offset = static_cast<ptrdiff_t>(norm_bytes);
      own.payload_offset = drawn_bytes;
      norm_bytes += aligned_size(layout.rows * sizeof(float));
      drawn_bytes += layout.draw().num_bytes();
    }
    norms_ = space.take<std::byte>(static_cast<int64_t>(norm_bytes));
    drawn_ = space.take<std::byte>(static_cast<int64_t>(drawn_bytes));
    sampler_ = make_launcher(draws, space);

    std::vector<RowsJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      const PieceLocation& own = draws[jobs.size()].location;
      jobs.push_back({location, layout, counters_.take(1),
                      reinterpret_cast<float*>(norms_ + own.offset), drawn_ + own.payload_offset});
    }
    const GridBuilder grids(space, jobs);
    tiles_ = grids.grid(kTile, [](const RowsJob& job) { return job.location.entries; });
    rows_ = grids.grid(MeasureRows::kRows, [](const RowsJob& job) { return job.layout.rows; });
    words_ = grids.grid(kTile, [](const RowsJob& job) { return WriteRows::words(job.layout); });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<RowsJob>>(stream_, tiles_, call);
    launch<MeasureRows>(stream_, rows_, call);
    sampler_->encode({norms_, drawn_, call.rng_context});
    launch<WriteRows>(stream_, words_, call);
  }

  void decode(const DecodeArgs& call) const override { launch<DecodeRows>(stream_, tiles_, call); }

 private:
  cudaStream_t stream_;
  AtomicCounters counters_;
  std::byte* norms_ = nullptr;
  std::byte* drawn_ = nullptr;
  std::unique_ptr<Launcher> sampler_;
  Grid<RowsJob> tiles_;
  Grid<RowsJob> rows_;
  Grid<RowsJob> words_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<RowsLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<RowsLauncher>(pieces, space);
}

}  // namespace atomo::cuda
