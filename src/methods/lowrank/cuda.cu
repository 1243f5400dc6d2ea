#include "codec/cuda/factors.h"
#include "codec/cuda/launch.h"
#include "codec/cuda/thin_memory.h"
#include "methods/lowrank/cuda_kernels/factors.h"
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
    for (const auto& [location, layout] : pieces) jobs.push_back(make_job(location, layout, space));
    const GridBuilder grids(space, jobs);
    surveyed_ = grids.grid(kTile, [](const Job& job) {
      return job.location.dtype == DType::kFloat64 ? job.location.entries : 0;
    });
    right_quads_ = grids.grid(kBlockThreads, [](const Job& job) { return job.q.size(); });
    rows_ = grids.grid(1, [](const Job& job) { return Rows::blocks(job.left_product); });
    left_strips_ = grids.grid(1, [](const Job& job) { return job.p.strips(); });
    pieces_ = grids.grid(1, [](const Job& /*job*/) { return 1; });
    left_quads_ = grids.grid(1, RoundLeft::blocks);
    columns_ = grids.grid(1, [](const Job& job) { return Columns::blocks(job.right_product); });
    strips_ = grids.grid(1, [](const Job& job) { return job.z.strips() + job.p.strips(); });
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<Job>>(stream_, surveyed_, call);
    for (const bool extra : {true, false}) {
      launch<StartIteration>(stream_, right_quads_, call, extra);
      launch<MultiplyRows>(stream_, rows_, call, extra);
      launch<SumLeft>(stream_, left_strips_, extra);
      launch<SolveLeft>(stream_, pieces_, extra);
      launch<RoundLeft>(stream_, left_quads_, call, extra);
      launch<MultiplyColumns>(stream_, columns_, call, extra);
      launch<RoundRight>(stream_, strips_, call, extra);
    }
    launch<FinishPayload>(stream_, strips_, call);
  }

 private:
  using Job = LowRankJob;
  using Rows = MultiplyRows::Multiplier;
  using Columns = MultiplyColumns::Multiplier;
  static_assert(kMaxRank <= Whitening::kMostWidth);

  Job make_job(const PieceLocation& location, const LowRankLayout& layout, Workspace& space) {
    Job job = {};
    job.location = location;
    job.layout = layout;
    job.peak = counters_.take(1);
    job.is_warm = counters_.take(1);
    job.q = take_thin(space, layout.atoms.columns, layout.rank());
    job.p = take_thin(space, layout.atoms.rows, layout.rank());
    job.z = take_thin(space, layout.atoms.columns, layout.rank());
    job.left_product = Rows::plan(job.q, job.p.length);
    job.right_product = Columns::plan(job.p, job.z.length);
    take_sums(space, {&job.left_product.sums, &job.right_product.sums});
    job.whitening = take_whitening(space, take_thin(space, layout.atoms.rows, layout.rank()));
    job.p_overlaps = space.take<float>(job.p.overlap_count());
    job.q_overlaps = space.take<float>(job.q.overlap_count());
    job.z_squares = space.take<Quad<float>>(job.z.strips() * job.z.planes);
    job.z_along_q = space.take<Quad<float>>(job.z.strips() * job.z.planes);
    return job;
  }

  AtomicCounters counters_;
  Grid<Job> surveyed_;
  Grid<Job> right_quads_;
  Grid<Job> rows_;
  Grid<Job> left_strips_;
  Grid<Job> pieces_;
  Grid<Job> left_quads_;
  Grid<Job> columns_;
  Grid<Job> strips_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<LowRankLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<LowRankLauncher>(pieces, space);
}

}  // namespace atomo::cuda
