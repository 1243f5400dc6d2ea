#include "codec/cuda/launch.h"
#include "methods/entry/cuda_kernels/entry.h"
#include "methods/entry/method.h"

namespace atomo::cuda {
namespace {

class EntryLauncher final : public Launcher {
 public:
  EntryLauncher(const std::vector<Placed<EntryLayout>>& pieces, Workspace& space)
      : stream_(space.stream()), counters_(space, std::ssize(pieces) * kWordsEach) {
    std::vector<EntryJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      const int tiles = ceil_div(location.entries, kTile);
      jobs.push_back({location, layout, counters_.take(1), counters_.take<uint32_t>(kBins),
                      counters_.take<TicketCount>(kTallies), space.take<float>(2),
                      space.take<uint64_t>(tiles), space.take<FixedDraw>(tiles)});
    }
    const GridBuilder grids(space, jobs);
    const auto entries = [](const EntryJob& job) { return job.location.entries; };
    tiles_ = grids.grid(kTile, entries);
    histograms_ = grids.grid(kTile * kTilesInHistogram, entries);
    pieces_ = grids.grid(1, [](const EntryJob& /*job*/) { return 1; });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<EntryJob>>(stream_, tiles_, call);
    launch<CountMagnitudes>(stream_, histograms_, call);
    launch<GuessRate>(stream_, pieces_);
    for (int step = 0; step < kTallies; ++step) launch<TallyTickets>(stream_, tiles_, call, step);
    launch<PlaceTiles>(stream_, pieces_, call);
    launch<DrawEntries>(stream_, tiles_, call);
  }

  void decode(const DecodeArgs& call) const override {
    launch<DecodeEntries>(stream_, tiles_, call);
  }

 private:
  static constexpr int64_t kWordsEach = 1 + kBins / 2 + 2 * kTallies;

  cudaStream_t stream_;
  AtomicCounters counters_;
  Grid<EntryJob> tiles_;
  Grid<EntryJob> histograms_;
  Grid<EntryJob> pieces_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<EntryLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<EntryLauncher>(pieces, space);
}

}  // namespace atomo::cuda
