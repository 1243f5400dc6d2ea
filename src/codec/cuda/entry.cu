#include "codec/cuda/launch.h"
#include "kernels/cuda/entry.h"

namespace atomo::cuda {
namespace {

class EntryPart final : public Part {
 public:
  EntryPart(const std::vector<Placed<EntryLayout>>& pieces, Workspace& space)
      : stream_(space.stream()), counters_(space, std::ssize(pieces) * kWordsEach) {
    std::vector<EntryJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [site, layout] : pieces) {
      jobs.push_back({site, layout, counters_.take(1), counters_.take<uint32_t>(kBins),
                      counters_.take<Tally>(kTallies), space.take<float>(2),
                      space.take<uint64_t>(ceil_div(site.entries, kTile))});
    }
    const Planner planner(space, jobs);
    const auto entries = [](const EntryJob& job) { return job.site.entries; };
    tiles_ = planner.grid(kTile, entries);
    histograms_ = planner.grid(kTile * kTilesInHistogram, entries);
    pieces_ = planner.grid(1, [](const EntryJob& /*job*/) { return 1; });
  }

  void encode(const Encoding& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<EntryJob>>(stream_, tiles_, call);
    launch<CountMagnitudes>(stream_, histograms_, call);
    launch<GuessRate>(stream_, pieces_);
    for (int step = 0; step < kTallies; ++step) launch<TallyTickets>(stream_, tiles_, call, step);
    launch<PlaceTiles>(stream_, pieces_, call);
    launch<DrawEntries>(stream_, tiles_, call);
  }

  void decode(const Decoding& call) const override { launch<DecodeEntries>(stream_, tiles_, call); }

 private:
  static constexpr int64_t kWordsEach = 1 + kBins / 2 + 2 * kTallies;

  cudaStream_t stream_;
  Counters counters_;
  Grid<EntryJob> tiles_;
  Grid<EntryJob> histograms_;
  Grid<EntryJob> pieces_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<EntryLayout>>& pieces, Workspace& space) {
  return std::make_unique<EntryPart>(pieces, space);
}

}  // namespace atomo::cuda
