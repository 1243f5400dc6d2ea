#include <algorithm>
#include <map>

#include "codec/cuda/factors.h"
#include "methods/spectral/cuda_kernels/draw.h"
#include "methods/spectral/cuda_kernels/gram.h"
#include "methods/spectral/cuda_kernels/jacobi.h"
#include "methods/spectral/cuda_kernels/round.h"
#include "methods/spectral/cuda_subspace.h"
#include "methods/spectral/method.h"

namespace atomo::cuda {
namespace {

class SpectralLauncher final : public FactorLauncher {
 public:
  SpectralLauncher(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space)
      : FactorLauncher(pieces, space),
        solver_(space.solver()),
        counters_(space, counter_words(pieces)) {
    std::vector<Job> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) jobs.push_back(make_job(location, layout, space));
    place_spectra(jobs, space);
    plan(GridBuilder(space, jobs));
  }

  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<Job>>(stream_, surveyed_, call);
    subspace_.find(call);

    launch<SmallGramParts>(stream_, small_grams_, call);
    launch<LargeGramParts>(stream_, large_grams_, call);
    launch<SumGram>(stream_, gram_entries_);
    launch<SmallJacobi>(stream_, small_problems_);
    launch<LargeJacobi>(stream_, large_problems_);
    for (const EigenProblems& problems : eigenproblems_) solver_.solve(problems);
    launch<Refine>(stream_, refined_, call);

    launch<StageMatrix>(stream_, staged_, call);
    for (const SvdProblem& problem : svd_problems_) solver_.solve(problem);

    launch<DrawAtoms>(stream_, pieces_, call);
    launch<Project>(stream_, panels_, call);
    subspace_.write(call);
    launch<RoundTriplets>(stream_, stretches_, call);
  }

 private:
  using Job = SpectralJob;

  // A block's part of a Gram matrix has to be worth writing, and the parts few enough to add up.
  static constexpr int kLeastGramEntries = 16384;
  static constexpr int kLeastSpanInSides = 8;
  static constexpr int kMostGramTasks = 512;
  // cuSOLVER counts a batch's entries, and its own workspace, in 32 bits.
  static constexpr int kMostProblemsAtOnce = 256;

  static int64_t counter_words(const std::vector<Placed<SpectralLayout>>& pieces) {
    int64_t words = 0;
    for (const auto& [location, layout] : pieces) {
      words += 1 + ceil_div<int64_t>(layout.basis, 2) + SubspaceSteps::most_rows(layout);
    }
    return words;
  }

  static bool uses_svd(const Job& job) { return job.layout.route == SpectralRoute::kSvd; }
  static bool uses_subspace(const Job& job) { return job.layout.route == SpectralRoute::kSubspace; }

  Job make_job(const PieceLocation& location, const SpectralLayout& layout, Workspace& space) {
    Job job = {};
    job.location = location;
    job.layout = layout;
    const auto side = static_cast<int>(layout.basis);
    job.view = {static_cast<int>(layout.long_side()), side, layout.rows >= layout.columns};
    job.peak = counters_.take(1);
    job.lines_in_use = counters_.take<uint32_t>(side);
    if (uses_subspace(job)) {
      job.subspace = SubspaceSteps::allocate(job, space, counters_);
      job.view = {job.subspace.p.length, side, true};
      job.gram_tasks = job.subspace.p.strips();
    } else if (uses_svd(job)) {
      job.staged = space.take<float>(location.entries);
    } else {
      job.gram_span = round_up(std::max({kLeastGramEntries / side, kLeastSpanInSides * side,
                                         ceil_div(job.view.length, kMostGramTasks)}),
                               kBlockThreads);
      job.gram_tasks = ceil_div(job.view.length, job.gram_span);
    }
    job.gram_parts = space.take<float>(int64_t{job.gram_tasks} * side * side);
    job.gram_exponents = space.take<int>(job.gram_tasks);
    job.chosen = space.take<float>(side * job.chosen_stride());
    if (layout.left().rounded())
      job.unrounded = space.take<float>(layout.slots * layout.triplet_floats());
    job.gains = space.take<float>(layout.slots);
    if (const int64_t count = candidate_count(layout); count > DrawAtoms::kMostCandidates) {
      job.coefficients = space.take<double>(count);
      job.tickets = space.take<uint32_t>(count);
      job.drawn = space.take<uint32_t>(count);
    }
    return job;
  }

  // Matrices of one side that go to cuSOLVER lie end to end, and share a call.
  void place_spectra(std::vector<Job>& jobs, Workspace& space) {
    std::map<int, std::vector<Job*>> by_side;
    for (Job& job : jobs) {
      const int side = job.side();
      if (!uses_svd(job) && side > LargeJacobi::kMostSide) {
        by_side[side].push_back(&job);
        continue;
      }
      job.spectrum = {space.take<float>(side * side), side, 1, space.take<float>(side), nullptr};
      if (!uses_svd(job)) continue;
      std::swap(job.spectrum.vector_stride, job.spectrum.entry_stride);
      job.spectrum.info = space.take<int>(1);
      svd_problems_.push_back({job.view.length,
                               side,
                               job.staged,
                               job.spectrum.values,
                               job.spectrum.vectors,
                               job.spectrum.info,
                               {}});
      solver_.prepare(svd_problems_.back());
    }
    for (const auto& [side, group] : by_side) {
      for (int first = 0; first < std::ssize(group); first += kMostProblemsAtOnce) {
        const int count = smaller(kMostProblemsAtOnce, static_cast<int>(group.size()) - first);
        EigenProblems problems = {side,
                                  count,
                                  space.take<float>(count * side * side),
                                  space.take<float>(count * side),
                                  space.take<int>(count),
                                  {}};
        for (int i = 0; i < count; ++i) {
          group[first + i]->spectrum = {problems.matrices + i * side * side, side, 1,
                                        problems.values + i * side, problems.info + i};
        }
        solver_.prepare(problems);
        eigenproblems_.push_back(problems);
      }
    }
  }

  void plan(const GridBuilder<Job>& grids) {
    subspace_ = SubspaceSteps(grids, stream_);
    surveyed_ = grids.grid(kTile, [](const Job& job) {
      return uses_svd(job) || job.location.dtype == DType::kFloat64 ? job.location.entries : 0;
    });
    const auto grams = [&](bool small) {
      return grids.grid(1, [&](const Job& job) {
        return !uses_subspace(job) && SmallGramParts::fits(job.side()) == small ? job.gram_tasks
                                                                                : 0;
      });
    };
    small_grams_ = grams(true);
    large_grams_ = grams(false);
    gram_entries_ = grids.grid(
        kBlockThreads, [](const Job& job) { return uses_svd(job) ? 0 : job.side() * job.side(); });
    const auto problems = [&](int above, int most) {
      return grids.grid(1, [&](const Job& job) {
        return !uses_svd(job) && job.side() > above && job.side() <= most ? 1 : 0;
      });
    };
    small_problems_ = problems(0, SmallJacobi::kMostSide);
    large_problems_ = problems(SmallJacobi::kMostSide, LargeJacobi::kMostSide);
    refined_ = grids.grid(1, [](const Job& job) { return may_refine(job) ? job.gram_tasks : 0; });
    staged_ =
        grids.grid(kTile, [](const Job& job) { return uses_svd(job) ? job.location.entries : 0; });
    pieces_ = grids.grid(1, [](const Job& /*job*/) { return 1; });
    panels_ = grids.grid(1, [](const Job& job) {
      return uses_subspace(job) ? 0 : ceil_div(job.view.length, Panel::height(job.side()));
    });
    stretches_ = grids.grid(kBlockThreads, [](const Job& job) {
      return job.unrounded == nullptr ? 0 : job.layout.slots * RoundTriplets::stretches(job.layout);
    });
  }

  SolverHandle& solver_;
  AtomicCounters counters_;
  SubspaceSteps subspace_;
  std::vector<EigenProblems> eigenproblems_;
  std::vector<SvdProblem> svd_problems_;
  Grid<Job> surveyed_;
  Grid<Job> small_grams_;
  Grid<Job> large_grams_;
  Grid<Job> gram_entries_;
  Grid<Job> small_problems_;
  Grid<Job> large_problems_;
  Grid<Job> refined_;
  Grid<Job> staged_;
  Grid<Job> pieces_;
  Grid<Job> panels_;
  Grid<Job> stretches_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<SpectralLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<SpectralLauncher>(pieces, space);
}

}  // namespace atomo::cuda
