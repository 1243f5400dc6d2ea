#include <utility>

#include "codec/cuda/launch.h"
#include "methods/tight/cuda_kernels/expansion.h"
#include "methods/tight/cuda_kernels/rounding.h"
#include "methods/tight/cuda_kernels/waves.h"
#include "methods/tight/method.h"

namespace atomo::cuda {
namespace {

// Returns how many floats lie before `end`, and then moves it on by `floats`.
int64_t take(int64_t& end, int64_t floats) { return std::exchange(end, end + floats); }

class TightEncoder {
 public:
  TightEncoder(const std::vector<Chunk>& pieces, Workspace& space)
      : tools_(space.tools()), stream_(space.stream()), counters_(space, std::ssize(pieces)) {
    const int64_t count = std::ssize(pieces);
    auto* peaks = counters_.take(count);
    auto* norms = space.take<float>(count);
    auto* infos = space.take<int>(kPasses * count);
    auto* addresses = space.take<float*>(2 * count);

    std::vector<SizesJob> sizes;
    sizes.reserve(count);
    for (const Chunk& whole : pieces) {
      sizes.push_back(
          {whole.location, whole.layout, peaks + whole.piece, norms + whole.piece, floats_});
      floats_ = sizes.back().end();
    }
    const GridBuilder grids(space, sizes);
    tiles_ = grids.grid(kTile, [](const SizesJob& job) { return job.location.entries; });
    patches_ = grids.grid(1, [](const SizesJob& job) { return job.patches(); });
    lines_ = grids.grid(1, SizeLines::blocks);

    for (const std::vector<Chunk>& chunks : cut_into_waves(pieces, tools_.wave_entries())) {
      std::vector<SearchJob> jobs(chunks.size());
      for (size_t i = 0; i < chunks.size(); ++i) {
        const int piece = chunks[i].piece;
        jobs[i].chunk = chunks[i];
        jobs[i].peak = peaks + piece;
        jobs[i].norm = norms + piece;
        for (int pass = 0; pass < kPasses; ++pass)
          jobs[i].info[pass] = infos + pass * count + piece;
        jobs[i].gram_address = addresses + piece;
        jobs[i].basis_address = addresses + count + piece;
      }
      if (chunks.front().first == 0) searches_.emplace_back();
      searches_.back().push_back(plan_wave(std::move(jobs), space));
    }
    tools_.blas().open();
    tools_.scratch(floats_);
  }

  void encode(const EncodeArgs& call) const {
    float* scratch = tools_.scratch(floats_);
    counters_.clear(stream_);
    launch<FindPeaks<SizesJob>>(stream_, tiles_, call);
    launch<SquareLines<true>>(stream_, patches_, call, scratch);
    launch<SquareLines<false>>(stream_, patches_, call, scratch);
    launch<SizeLines>(stream_, lines_, call, scratch);
    for (const std::vector<Wave>& waves : searches_) search(waves, call, scratch);
  }

 private:
  using Job = SearchJob;

  struct Wave {
    std::vector<Job> jobs;
    Grid<Job> tiles;
    Grid<Job> sketch_quads;
    Grid<Job> gram_entries;
    Grid<Job> atoms;
    Grid<Job> band_atoms;
  };

  // Arrays of one kind lie end to end, so that a run of them has one stride.
  Wave plan_wave(std::vector<Job> jobs, Workspace& space) {
    int64_t end = 0;
    for (int pass = 0; pass < kPasses; ++pass) {
      for (Job& job : jobs) job.basis[pass] = take(end, job.chunk.short_floats());
    }
    for (Job& job : jobs) job.gram = take(end, job.gram_floats());
    // Tensor cores load whole cache lines fastest.
    end = round_up<int64_t>(end, 64);
    for (Job& job : jobs) job.matrix = take(end, job.chunk.area());
    for (Job& job : jobs) job.projected = take(end, job.chunk.long_floats());
    for (Job& job : jobs) job.steps = take(end, job.chunk.bands() * job.chunk.layout.rank);
    floats_ = std::max(floats_, end);
    for_each_run(jobs, basis_shape, [&](const Job& job, int count) {
      tools_.solver().prepare(gram_matrices(job, count, nullptr));
    });

    const GridBuilder grids(space, jobs);
    return {jobs,
            grids.grid(kTile, [](const Job& job) { return job.chunk.area(); }),
            grids.grid(4 * kBlockThreads, [](const Job& job) { return job.chunk.long_floats(); }),
            grids.grid(kBlockThreads, [](const Job& job) { return job.gram_floats(); }),
            grids.grid(RoundShortSide::Values::kTeams,
                       [](const Job& job) { return job.chunk.layout.rank; }),
            grids.grid(1, BandAtom::blocks)};
  }

  // The waves hold the same pieces. If there are several, each sweep makes their parts of Y anew.
  void search(const std::vector<Wave>& waves, const EncodeArgs& call, float* scratch) const {
    const auto balance = [&](const Wave& wave, bool again) {
      if (!again || waves.size() > 1) launch<BalanceChunks>(stream_, wave.tiles, call, scratch);
    };
    for (int pass = 0; pass < kPasses; ++pass) {
      for (const Wave& wave : waves) {
        balance(wave, pass > 0);
        if (pass == 0) {
          launch<DrawSketch>(stream_, wave.sketch_quads, call, scratch);
        } else {
          project(wave, pass - 1, scratch);
        }
        add_to_basis(wave, pass, scratch);
      }
      orthonormalise(waves.front(), pass, scratch);
    }
    launch<RoundShortSide>(stream_, waves.front().atoms, call, scratch);
    for (const Wave& wave : waves) {
      balance(wave, true);
      project(wave, kPasses - 1, scratch);
      launch<FitLongSteps>(stream_, wave.band_atoms, scratch);
      launch<RoundLongSide>(stream_, wave.band_atoms, call, scratch);
    }
  }

  // Computes Y Q.
  void project(const Wave& wave, int pass, float* scratch) const {
    for_each_run(wave.jobs, product_shape, [&](const Job& job, int count) {
      tools_.blas().multiply({matrices(job, count, scratch), !job.chunk.layout.is_wide()},
                             {bases(job, count, scratch + job.basis[pass]), false},
                             projections(job, count, scratch), Precision::kTf32, Into::kOverwrite);
    });
  }

  // Adds the wave's part of Y' S, or of Y' Y Q.
  void add_to_basis(const Wave& wave, int pass, float* scratch) const {
    for_each_run(wave.jobs, product_shape, [&](const Job& job, int count) {
      tools_.blas().multiply({matrices(job, count, scratch), job.chunk.layout.is_wide()},
                             {projections(job, count, scratch), false},
                             bases(job, count, scratch + job.basis[pass]), Precision::kTf32,
                             job.chunk.first == 0 ? Into::kOverwrite : Into::kAdd);
    });
  }

  void orthonormalise(const Wave& wave, int pass, float* scratch) const {
    for_each_run(wave.jobs, basis_shape, [&](const Job& job, int count) {
      const Matrices basis = bases(job, count, scratch + job.basis[pass]);
      tools_.blas().multiply({basis, true}, {basis, false},
                             gram_matrices(job, count, scratch + job.gram), Precision::kFloat32,
                             Into::kOverwrite);
    });
    launch<ShiftGram>(stream_, wave.gram_entries, scratch, pass);
    for_each_run(wave.jobs, basis_shape, [&](const Job& job, int count) {
      const Matrices gram = gram_matrices(job, count, scratch + job.gram);
      tools_.solver().factorise(gram, job.info[pass]);
      tools_.blas().divide_by_transpose(bases(job, count, scratch + job.basis[pass]), gram);
    });
  }

  // The libraries are column-major, so they see Y in a wide piece, and Y' in a tall one.
  static Matrices matrices(const Job& job, int count, float* scratch) {
    return {scratch + job.matrix, job.chunk.width(), job.chunk.height(), count};
  }
  static Matrices projections(const Job& job, int count, float* scratch) {
    return {scratch + job.projected, job.chunk.lines(), job.chunk.layout.rank, count};
  }
  static Matrices bases(const Job& job, int count, float* first) {
    return {first, job.chunk.side(), job.chunk.layout.rank, count, job.basis_address};
  }
  static Matrices gram_matrices(const Job& job, int count, float* first) {
    const int rank = job.chunk.layout.rank;
    return {first, rank, rank, count, job.gram_address, job.gram_stride()};
  }

  StreamTools& tools_;
  cudaStream_t stream_;
  AtomicCounters counters_;
  int64_t floats_ = 0;
  Grid<SizesJob> tiles_;
  Grid<SizesJob> patches_;
  Grid<SizesJob> lines_;
  std::vector<std::vector<Wave>> searches_;
};

class TightDecoder {
 public:
  // Each rank of a group has products of its own, so these waves are smaller than the encoder's.
  TightDecoder(const std::vector<Chunk>& pieces, Workspace& space)
      : tools_(space.tools()), stream_(space.stream()) {
    for (const std::vector<Chunk>& chunks : cut_into_waves(pieces, tools_.wave_entries() / 2)) {
      std::vector<Job> jobs;
      jobs.reserve(chunks.size());
      int64_t end = 0;
      for (const Chunk& chunk : chunks) jobs.push_back({chunk, take(end, chunk.area()), 0, 0});
      const int64_t sum_floats = end;
      for (Job& job : jobs) job.short_levels = take(end, job.chunk.short_floats());
      for (Job& job : jobs) job.long_levels = take(end, job.chunk.long_floats());
      floats_ = std::max(floats_, sum_floats + kRanksInGroup * end);

      const GridBuilder grids(space, jobs);
      const auto levels = [](const Job& job) {
        return job.chunk.short_floats() + job.chunk.long_floats();
      };
      waves_.push_back({jobs, sum_floats, grids.grid(8 * kBlockThreads, levels),
                        grids.grid(kTile, [](const Job& job) { return job.chunk.area(); })});
    }
    tools_.blas().open();
    tools_.scratch(floats_);
  }

  template <class Output>
  void decode(const DecodeArgs& call, const Output& output) const {
    float* scratch = tools_.scratch(floats_);
    for (const Wave& wave : waves_) {
      for (int first = 0; first < call.payloads.count; first += kRanksInGroup) {
        const RankGroup ranks = {first, smaller(kRanksInGroup, call.payloads.count - first),
                                 scratch + wave.sum_floats, scratch};
        launch<UnpackLevels>(stream_, wave.eights, call, ranks);
        for_each_run(wave.jobs, product_shape,
                     [&](const Job& job, int count) { multiply(job, count * ranks.count, ranks); });
        launch<AddTerms<Output>>(stream_, wave.tiles, call, ranks, output);
      }
    }
  }

 private:
  using Job = ExpansionJob;
  static constexpr int kRanksInGroup = 4;

  struct Wave {
    std::vector<Job> jobs;
    int64_t sum_floats;
    Grid<Job> eights;
    Grid<Job> tiles;
  };

  // The product is exact, as TightLayout explains. To cuBLAS it is the chunk's transpose.
  void multiply(const Job& job, int count, const RankGroup& ranks) const {
    const Chunk& chunk = job.chunk;
    const int atoms = chunk.layout.rank;
    const Matrices of_short = {ranks.copies(job.short_levels), chunk.side(), atoms, count};
    const Matrices of_long = {ranks.copies(job.long_levels), chunk.lines(), atoms, count};
    const bool wide = chunk.layout.is_wide();
    tools_.blas().multiply({wide ? of_long : of_short, false}, {wide ? of_short : of_long, true},
                           {ranks.copies(job.product), chunk.width(), chunk.height(), count},
                           Precision::kTf32, Into::kOverwrite);
  }

  StreamTools& tools_;
  cudaStream_t stream_;
  int64_t floats_ = 0;
  std::vector<Wave> waves_;
};

class TightLauncher final : public Launcher {
 public:
  TightLauncher(const std::vector<Chunk>& pieces, Workspace& space)
      : decoder_(pieces, space), encoder_(pieces, space) {}

  void encode(const EncodeArgs& call) const override { encoder_.encode(call); }
  void decode(const DecodeArgs& call) const override { decoder_.decode(call, Overwrite<>()); }
  bool can_subtract() const override { return true; }
  void subtract(const DecodeArgs& call, uint64_t* overflow) const override {
    decoder_.decode(call, Subtract{overflow});
  }

 private:
  TightDecoder decoder_;
  TightEncoder encoder_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<TightLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<TightLauncher>(sort_by_shape(pieces), space);
}

}  // namespace atomo::cuda
