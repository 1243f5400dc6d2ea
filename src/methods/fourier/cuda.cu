#include "codec/cuda/launch.h"
#include "methods/fourier/cuda_kernels/fourier.h"
#include "methods/fourier/method.h"

namespace atomo::cuda {
namespace {

class FourierLauncher final : public Launcher {
 public:
  FourierLauncher(const std::vector<Placed<FourierLayout>>& pieces, Workspace& space)
      : stream_(space.stream()),
        counters_(space, std::ssize(pieces)),
        tables_(space.upload(std::vector(1, cosine_tables()))) {
    std::vector<Placed<EntryLayout>> draws;
    draws.reserve(pieces.size());
    size_t coefficient_bytes = 0;
    size_t drawn_bytes = 0;
    for (const auto& [location, layout] : pieces) {
      PieceLocation& own =
          draws.emplace_back(Placed<EntryLayout>{location, layout.sampled}).location;
      own.dtype = DType::kFloat32;
      own.offset = static_cast<ptrdiff_t>(coefficient_bytes);
      own.payload_offset = drawn_bytes;
      coefficient_bytes += aligned_size(location.entries * sizeof(float));
      drawn_bytes += layout.sampled.num_bytes();
    }
    coefficients_ = space.take<std::byte>(static_cast<int64_t>(coefficient_bytes));
    drawn_ = space.take<std::byte>(static_cast<int64_t>(drawn_bytes));
    sampler_ = make_launcher(draws, space);

    std::vector<FourierJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      const PieceLocation& own = draws[jobs.size()].location;
      jobs.push_back({location, layout, counters_.take(1),
                      reinterpret_cast<float*>(coefficients_ + own.offset),
                      drawn_ + own.payload_offset,
                      space.take<float>(layout.values().rounded() ? layout.sampled.slots + 1 : 0)});
    }
    const GridBuilder grids(space, jobs);
    tiles_ = grids.grid(kTile, [](const FourierJob& job) { return job.location.entries; });
    stretches_ = grids.grid(kBlockThreads, [](const FourierJob& job) {
      return WriteCoefficients::threads(job.layout);
    });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<FourierJob>>(stream_, tiles_, call);
    launch<TransformBlocks>(stream_, tiles_, call, tables_);
    sampler_->encode({coefficients_, drawn_, call.rng_context});
    launch<WriteCoefficients>(stream_, stretches_, call);
  }

  void decode(const DecodeArgs& call) const override {
    launch<DecodeCoefficients>(stream_, tiles_, call, tables_);
  }

 private:
  cudaStream_t stream_;
  AtomicCounters counters_;
  const CosineTables* tables_;
  std::byte* coefficients_ = nullptr;
  std::byte* drawn_ = nullptr;
  std::unique_ptr<Launcher> sampler_;
  Grid<FourierJob> tiles_;
  Grid<FourierJob> stretches_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<FourierLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<FourierLauncher>(pieces, space);
}

}  // namespace atomo::cuda
