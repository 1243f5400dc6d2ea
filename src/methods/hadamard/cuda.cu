#include "codec/cuda/launch.h"
#include "methods/hadamard/cuda_kernels/rotation.h"
#include "methods/hadamard/cuda_kernels/whole_tiles.h"
#include "methods/hadamard/method.h"

namespace atomo::cuda {
namespace {

/// This is the part of a piece that follows its whole tiles.
struct TailJob {
  PieceLocation location;
  uint64_t* peak;
};

/// These are the whole tiles that share a dtype and a number of rounds, with their kernels.
struct WholeTiles {
  Grid<HadamardJob> grid;
  void (*encode)(cudaStream_t, const Grid<HadamardJob>&, const EncodeArgs&, uint64_t* peaks);
  void (*decode)(cudaStream_t, const Grid<HadamardJob>&, const DecodeArgs&);
};

/// This holds the launches for one split of the pieces into whole tiles and tails.
class RotationGrids {
 public:
  RotationGrids() = default;
  RotationGrids(const std::vector<HadamardJob>& jobs, uint64_t* peaks, Workspace& space)
      : stream_(space.stream()), peaks_(peaks) {
    const GridBuilder builder(space, jobs);
    add_whole_tiles<float>(builder, DType::kFloat32);
    add_whole_tiles<Half>(builder, DType::kFloat16);
    add_whole_tiles<BFloat>(builder, DType::kBFloat16);
    const auto tail_tiles = [](const HadamardJob& job) {
      return ceil_div(job.location.entries, kTile) - job.whole_tiles;
    };
    pieces_ = builder.grid(1, [](const HadamardJob& /*job*/) { return 1; });
    tails_ = builder.grid(1, tail_tiles);
    finishers_ = builder.grid(1, [&](const HadamardJob& job) {
      return std::max(tail_tiles(job), ceil_div(job.whole_tiles, kTilesCodedAgain));
    });

    std::vector<TailJob> tails;
    tails.reserve(jobs.size());
    for (const HadamardJob& job : jobs) {
      PieceLocation tail = job.location;
      const int skipped = job.whole_tiles * kTile;
      tail.offset += skipped * static_cast<ptrdiff_t>(size_of(tail.dtype));
      tail.entries -= skipped;
      tails.push_back({tail, peaks + tails.size()});
    }
    tail_peaks_ = GridBuilder(space, tails).grid(kTile, [](const TailJob& job) {
      return job.location.entries;
    });
  }

  void encode(const EncodeArgs& call) const {
    launch<StartRotations>(stream_, pieces_, call, peaks_);
    for (const WholeTiles& own : whole_tiles_) own.encode(stream_, own.grid, call, peaks_);
    launch<FindPeaks<TailJob>>(stream_, tail_peaks_, call);
    launch<EncodeRotated>(stream_, finishers_, call, peaks_);
  }

  void decode(const DecodeArgs& call) const {
    for (const WholeTiles& own : whole_tiles_) own.decode(stream_, own.grid, call);
    launch<DecodeRotated<Overwrite<>>>(stream_, tails_, call, Overwrite<>());
  }

  /// All pieces must be float32, and have one round.
  void subtract(const DecodeArgs& call, Subtract output) const {
    for (const WholeTiles& own : whole_tiles_) {
      launch<DecodeWholeTiles<Subtract, 1>>(stream_, own.grid, call, output);
    }
    launch<DecodeRotated<Subtract>>(stream_, tails_, call, output);
  }

 private:
  // A block that is there to code whole tiles again nearly always leaves at once, so each answers
  // for this many.
  static constexpr int kTilesCodedAgain = 16;

  template <class T, int kRounds = 2>
  void add_whole_tiles(const GridBuilder<HadamardJob>& builder, DType dtype) {
    const Grid<HadamardJob> grid = builder.grid(1, [dtype](const HadamardJob& job) {
      return job.location.dtype == dtype && job.layout.rounds() == kRounds ? job.whole_tiles : 0;
    });
    const auto encode = [](cudaStream_t stream, const Grid<HadamardJob>& tiles,
                           const EncodeArgs& call, uint64_t* peaks) {
      launch<EncodeWholeTiles<T, kRounds>>(stream, tiles, call, peaks);
    };
    const auto decode = [](cudaStream_t stream, const Grid<HadamardJob>& tiles,
                           const DecodeArgs& call) {
      launch<DecodeWholeTiles<Overwrite<T>, kRounds>>(stream, tiles, call, Overwrite<T>());
    };
    if (grid.blocks > 0) whole_tiles_.push_back({grid, encode, decode});
    if constexpr (kRounds > 1) add_whole_tiles<T, kRounds - 1>(builder, dtype);
  }

  cudaStream_t stream_ = nullptr;
  uint64_t* peaks_ = nullptr;  // Each piece has one.
  Grid<HadamardJob> pieces_;
  std::vector<WholeTiles> whole_tiles_;
  Grid<HadamardJob> tails_;
  Grid<HadamardJob> finishers_;
  Grid<TailJob> tail_peaks_;
};

class HadamardLauncher final : public Launcher {
 public:
  HadamardLauncher(const std::vector<Placed<HadamardLayout>>& pieces, Workspace& space) {
    std::array<const NormalLevels*, 9> by_bits = {};
    auto* peaks = space.take<uint64_t>(std::ssize(pieces));
    std::vector<HadamardJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      all_with_feedback_ &= layout.feedback;
      const NormalLevels*& levels = by_bits.at(layout.bits);
      if (levels == nullptr) levels = space.upload(std::vector{normal_levels(layout.bits)});
      jobs.push_back({location, layout, levels, static_cast<uint32_t>(layout.codes_offset()),
                      static_cast<uint32_t>(layout.sizes_offset()), 0});
    }
    misaligned_ = RotationGrids(jobs, peaks, space);
    for (HadamardJob& job : jobs) {
      if (WholeTileKernel::takes(job.location, job.layout)) {
        job.whole_tiles = job.location.entries / kTile;
      }
    }
    aligned_ = RotationGrids(jobs, peaks, space);
  }

  void encode(const EncodeArgs& call) const override { grids_for(call.base).encode(call); }
  void decode(const DecodeArgs& call) const override { grids_for(call.base).decode(call); }
  bool can_subtract() const override { return all_with_feedback_; }
  void subtract(const DecodeArgs& call, uint64_t* overflow) const override {
    grids_for(call.base).subtract(call, Subtract{overflow});
  }

 private:
  const RotationGrids& grids_for(const std::byte* base) const {
    return reinterpret_cast<uintptr_t>(base) % alignof(Quad<float>) == 0 ? aligned_ : misaligned_;
  }

  bool all_with_feedback_ = true;
  RotationGrids aligned_;
  RotationGrids misaligned_;  // These take no tile as whole.
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<HadamardLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<HadamardLauncher>(pieces, space);
}

}  // namespace atomo::cuda
