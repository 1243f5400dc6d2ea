#include "codec/cuda/factors.h"
#include "codec/cuda/launch.h"
#include "methods/lowrank/cuda_kernels/iteration.h"
#include "methods/lowrank/method.h"

namespace atomo::cuda {
namespace {

std::vector<Placed<SpectralLayout>> atoms_of(const std::vector<Placed<LowRankLayout>>& pieces) {
  std::vector<Placed<SpectralLayout>> atoms;
  atoms.reserve(pieces.size());
  for (const auto& [location, layout] : pieces) atoms.push_back({location, layout.atoms});
  return atoms;
}

class LowRankLauncher final : public FactorLauncher {
 public:
  LowRankLauncher(const std::vector<Placed<LowRankLayout>>& pieces, Workspace& space)
      : FactorLauncher(atoms_of(pieces), space), counters_(space, 2 * std::ssize(pieces)) {
    std::vector<Job> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      Job job = {location,
                 layout,
                 counters_.take(1),
                 counters_.take(1),
                 location.warm != nullptr ? location.warm : space.take<float>(layout.warm_floats()),
                 space.take<float>(layout.rank() * layout.atoms.rows),
                 space.take<float>(layout.warm_floats()),
                 space.take<float>(layout.warm_floats()),
                 nullptr};
      const int64_t of_rows = MultiplyRows::spans(job) * layout.atoms.rows;
      const int64_t of_columns = MultiplyColumns::spans(job) * layout.atoms.columns;
      job.parts = space.take<float>(layout.rank() * larger(of_rows, of_columns));
      jobs.push_back(job);
    }
    const GridBuilder grids(space, jobs);
    const auto rights = [](const Job& job) { return job.layout.warm_floats(); };
    tiles_ = grids.grid(kTile, [](const Job& job) { return job.location.entries; });
    right_quads_ = grids.grid(4 * kBlockThreads, rights);
    rights_ = grids.grid(kBlockThreads, rights);
    lefts_ =
        grids.grid(kBlockThreads, [](const Job& job) { return job.layout.rank() * job.rows(); });
    rows_ = grids.grid(1, MultiplyRows::blocks);
    columns_ = grids.grid(
        kBlockThreads, [](const Job& job) { return MultiplyColumns::spans(job) * job.columns(); });
    pieces_ = grids.grid(1, [](const Job& /*job*/) { return 1; });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<Job>>(stream_, tiles_, call);
    for (const bool extra : {true, false}) {
      launch<StartIteration>(stream_, right_quads_, call, extra);
      launch<MultiplyRows>(stream_, rows_, call, extra);
      launch<SumSpans>(stream_, lefts_, extra, true);
      launch<FinishLeft>(stream_, pieces_, call, extra);
      launch<MultiplyColumns>(stream_, columns_, call, extra);
      launch<SumSpans>(stream_, rights_, extra, false);
      launch<FinishRight>(stream_, pieces_, call, extra);
    }
  }

 private:
  using Job = LowRankJob;

  AtomicCounters counters_;
  Grid<Job> tiles_;
  Grid<Job> right_quads_;
  Grid<Job> rights_;
  Grid<Job> lefts_;
  Grid<Job> rows_;
  Grid<Job> columns_;
  Grid<Job> pieces_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<LowRankLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<LowRankLauncher>(pieces, space);
}

}  // namespace atomo::cuda
