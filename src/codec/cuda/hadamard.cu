#include "codec/cuda/launch.h"
#include "kernels/cuda/hadamard.h"

namespace atomo::cuda {
namespace {

class HadamardPart final : public Part {
 public:
  HadamardPart(const std::vector<Placed<HadamardLayout>>& pieces, Workspace& space)
      : stream_(space.stream()), counters_(space, std::ssize(pieces)) {
    std::array<const NormalLevels*, 9> by_bits = {};
    std::vector<HadamardJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [site, layout] : pieces) {
      const NormalLevels*& levels = by_bits.at(layout.bits);
      if (levels == nullptr) levels = space.upload(std::vector{normal_levels(layout.bits)});
      jobs.push_back({site, layout, levels, counters_.take(1)});
    }
    tiles_ =
        Planner(space, jobs).grid(kTile, [](const HadamardJob& job) { return job.site.entries; });
  }

  void encode(const Encoding& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<HadamardJob>>(stream_, tiles_, call);
    launch<EncodeRotated>(stream_, tiles_, call);
  }

  void decode(const Decoding& call) const override { launch<DecodeRotated>(stream_, tiles_, call); }

 private:
  cudaStream_t stream_;
  Counters counters_;
  Grid<HadamardJob> tiles_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<HadamardLayout>>& pieces,
                                Workspace& space) {
  return std::make_unique<HadamardPart>(pieces, space);
}

}  // namespace atomo::cuda
