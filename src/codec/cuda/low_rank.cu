#include "codec/cuda/factors.h"
#include "codec/cuda/launch.h"
#include "kernels/cuda/balance.h"
#include "kernels/cuda/low_rank.h"

namespace atomo::cuda {
namespace {

std::vector<Placed<SpectralLayout>> atoms_of(const std::vector<Placed<LowRankLayout>>& pieces) {
  std::vector<Placed<SpectralLayout>> atoms;
  atoms.reserve(pieces.size());
  for (const auto& [site, layout] : pieces) atoms.push_back({site, layout.atoms});
  return atoms;
}

class LowRankPart final : public FactorPart {
 public:
  LowRankPart(const std::vector<Placed<LowRankLayout>>& pieces, Workspace& space)
      : FactorPart(atoms_of(pieces), space), counters_(space, 2 * std::ssize(pieces)) {
    std::vector<Job> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [site, layout] : pieces) {
      Job job = {site,
                 layout,
                 counters_.take(1),
                 counters_.take(1),
                 site.warm != nullptr ? site.warm : space.take<float>(layout.warm_floats()),
                 space.take<float>(layout.rank() * layout.atoms.rows),
                 space.take<float>(layout.warm_floats()),
                 space.take<float>(layout.warm_floats()),
                 nullptr};
      const int64_t of_rows = MultiplyRows::spans(job) * layout.atoms.rows;
      const int64_t of_columns = MultiplyColumns::spans(job) * layout.atoms.columns;
      job.parts = space.take<float>(
          larger(layout.rank() * larger(of_rows, of_columns), of_rows + of_columns));
      jobs.push_back(job);
    }
    const Planner planner(space, jobs);
    const auto rights = [](const Job& job) { return job.layout.warm_floats(); };
    tiles_ = planner.grid(kTile, [](const Job& job) { return job.site.entries; });
    right_quads_ = planner.grid(4 * kBlockThreads, rights);
    rights_ = planner.grid(kBlockThreads, rights);
    lefts_ =
        planner.grid(kBlockThreads, [](const Job& job) { return job.layout.rank() * job.rows(); });
    rows_ = planner.grid(1, MultiplyRows::blocks);
    columns_ = planner.grid(
        kBlockThreads, [](const Job& job) { return MultiplyColumns::spans(job) * job.columns(); });
    lines_ = planner.grid(
        1, [](const Job& job) { return job.layout.atoms.balanced ? SquareLines::blocks(job) : 0; });
    balanced_ = planner.grid(1, [](const Job& job) { return job.layout.atoms.balanced ? 1 : 0; });
    pieces_ = planner.grid(1, [](const Job& /*job*/) { return 1; });
  }

  void encode(const Encoding& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<Job>>(stream_, tiles_, call);
    launch<SquareLines>(stream_, lines_, call);
    launch<SizeLines>(stream_, balanced_, call);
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

  Counters counters_;
  Grid<Job> tiles_;
  Grid<Job> right_quads_;
  Grid<Job> rights_;
  Grid<Job> lefts_;
  Grid<Job> rows_;
  Grid<Job> columns_;
  Grid<Job> lines_;
  Grid<Job> balanced_;
  Grid<Job> pieces_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<LowRankLayout>>& pieces,
                                Workspace& space) {
  return std::make_unique<LowRankPart>(pieces, space);
}

}  // namespace atomo::cuda
