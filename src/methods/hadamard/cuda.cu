#include "codec/cuda/launch.h"
#include "methods/hadamard/cuda_kernels/rotation.h"
#include "methods/hadamard/method.h"

namespace atomo::cuda {
namespace {

class HadamardLauncher final : public Launcher {
 public:
  HadamardLauncher(const std::vector<Placed<HadamardLayout>>& pieces, Workspace& space)
      : stream_(space.stream()), counters_(space, std::ssize(pieces)) {
    std::array<const NormalLevels*, 9> by_bits = {};
    std::vector<HadamardJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      const NormalLevels*& levels = by_bits.at(layout.bits);
      if (levels == nullptr) levels = space.upload(std::vector{normal_levels(layout.bits)});
      jobs.push_back({location, layout, levels, counters_.take(1)});
    }
    tiles_ = GridBuilder(space, jobs).grid(kTile, [](const HadamardJob& job) {
      return job.location.entries;
    });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<HadamardJob>>(stream_, tiles_, call);
    launch<EncodeRotated>(stream_, tiles_, call);
  }

  void decode(const DecodeArgs& call) const override {
    launch<DecodeRotated>(stream_, tiles_, call);
  }

 private:
  cudaStream_t stream_;
  AtomicCounters counters_;
  Grid<HadamardJob> tiles_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<HadamardLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<HadamardLauncher>(pieces, space);
}

}  // namespace atomo::cuda
