#include "codec/cuda/launch.h"
#include "kernels/cuda/fourier.h"

namespace atomo::cuda {
namespace {

class FourierPart final : public Part {
 public:
  FourierPart(const std::vector<Placed<FourierLayout>>& pieces, Workspace& space)
      : stream_(space.stream()),
        counters_(space, std::ssize(pieces)),
        tables_(space.upload(std::vector(1, cosine_tables()))) {
    std::vector<Placed<EntryLayout>> draws;
    draws.reserve(pieces.size());
    size_t coefficient_bytes = 0;
    size_t drawn_bytes = 0;
    for (const auto& [site, layout] : pieces) {
      Site& own = draws.emplace_back(Placed<EntryLayout>{site, layout.sampled}).site;
      own.dtype = DType::kFloat32;
      own.offset = static_cast<ptrdiff_t>(coefficient_bytes);
      own.payload_offset = drawn_bytes;
      coefficient_bytes += aligned_size(site.entries * sizeof(float));
      drawn_bytes += layout.sampled.num_bytes();
    }
    coefficients_ = space.take<std::byte>(static_cast<int64_t>(coefficient_bytes));
    drawn_ = space.take<std::byte>(static_cast<int64_t>(drawn_bytes));
    sampler_ = make_part(draws, space);

    std::vector<FourierJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [site, layout] : pieces) {
      const Site& own = draws[jobs.size()].site;
      jobs.push_back({site, layout, counters_.take(1),
                      reinterpret_cast<float*>(coefficients_ + own.offset),
                      drawn_ + own.payload_offset,
                      space.take<float>(layout.values().rounded() ? layout.sampled.slots + 1 : 0)});
    }
    const Planner planner(space, jobs);
    tiles_ = planner.grid(kTile, [](const FourierJob& job) { return job.site.entries; });
    stretches_ = planner.grid(kBlockThreads, [](const FourierJob& job) {
      return WriteCoefficients::threads(job.layout);
    });
  }

  void encode(const Encoding& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<FourierJob>>(stream_, tiles_, call);
    launch<TransformBlocks>(stream_, tiles_, call, tables_);
    sampler_->encode({coefficients_, drawn_, call.rng_context});
    launch<WriteCoefficients>(stream_, stretches_, call);
  }

  void decode(const Decoding& call) const override {
    launch<DecodeCoefficients>(stream_, tiles_, call, tables_);
  }

 private:
  cudaStream_t stream_;
  Counters counters_;
  const CosineTables* tables_;
  std::byte* coefficients_ = nullptr;
  std::byte* drawn_ = nullptr;
  std::unique_ptr<Part> sampler_;
  Grid<FourierJob> tiles_;
  Grid<FourierJob> stretches_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<FourierLayout>>& pieces,
                                Workspace& space) {
  return std::make_unique<FourierPart>(pieces, space);
}

}  // namespace atomo::cuda
