#include "codec/cuda/launch.h"
#include "kernels/cuda/residual_ops.h"

namespace atomo::cuda {
namespace {

class DeviceResidualOps final : public ResidualOps {
 public:
  DeviceResidualOps(const std::vector<Piece>& pieces, Engine& engine, int device,
                    Workspace workspace)
      : engine_(engine), device_(device), workspace_(std::move(workspace)) {
    const std::vector<Piece> reconstructions = as_reconstruction(pieces);
    std::vector<ResidualJob> jobs;
    for (size_t i = 0; i < pieces.size(); ++i) {
      const Piece& piece = pieces[i];
      jobs.push_back({piece.offset, reconstructions[i].offset, piece.feedback,
                      static_cast<int>(piece.entries), static_cast<int>(piece.warm_floats()),
                      piece.dtype});
      may_clip_ |= piece.feedback.safe_magnitude > 0;
      blocks_.push_back(ceil_div<int64_t>(piece.entries, kTile));
    }
    const GridBuilder grids(workspace_, jobs);
    tiles_ = grids.grid(kTile, [](const ResidualJob& job) { return job.entries; });
    pieces_ = grids.grid(1, [](const ResidualJob& /*job*/) { return 1; });
    of_block_ = workspace_.take<CodingError>(tiles_.blocks);
    workspace_.flush();
  }

  void compare(const std::byte* gradients, const std::byte* reconstruction) override {
    run<MeasureError>(tiles_, gradients, reconstruction, of_block_);
  }

  std::span<const CodingError> errors() override {
    std::vector<CodingError> of_block(tiles_.blocks);
    engine_.copy(reinterpret_cast<std::byte*>(of_block.data()),
                 reinterpret_cast<const std::byte*>(of_block_), std::span(of_block).size_bytes(),
                 Engine::Direction::kToHost);
    errors_.assign(blocks_.size(), {});
    auto next = of_block.begin();
    for (size_t piece = 0; piece < errors_.size(); ++piece) {
      for (int64_t block = 0; block < blocks_[piece]; ++block) errors_[piece] += *next++;
    }
    return errors_;
  }

  void watch(const std::byte* gradients, uint64_t* overflow) override {
    run<WatchForOverflow>(tiles_, gradients, overflow);
  }

  void load(const std::byte* gradients, const float* loss_scale) override {
    run<LoadResidual>(tiles_, gradients, loss_scale);
    run<OpenStep>(tiles_, loss_scale);
  }

  void subtract(const std::byte* reconstruction, uint64_t* overflow) override {
    fold(nullptr, reconstruction, 1, overflow);
  }

  void restore_waiting() override { run<RestoreWaitingResiduals>(tiles_); }

  void release(std::byte* sums, double gain) override {
    run<FindWaitingResiduals>(tiles_, static_cast<const std::byte*>(sums));
    run<ReleaseResiduals>(tiles_, sums, 1 / gain);
  }

  void fold(const std::byte* sums, const std::byte* reconstruction, double gain,
            uint64_t* overflow) override {
    run<SubtractDecoded>(tiles_, sums, reconstruction, gain, overflow);
  }

  void judge(const uint64_t* overflow, const float* loss_scale) override {
    if (may_clip_) run<ClipResiduals>(tiles_, overflow, loss_scale);
    run<JudgeStep>(pieces_, overflow, loss_scale);
  }

 private:
  template <class Kernel, class... Arguments>
  void run(const Grid<ResidualJob>& grid, const Arguments&... arguments) const {
    const DeviceGuard guard(device_);
    launch<Kernel>(workspace_.stream(), grid, arguments...);
  }

  Engine& engine_;
  int device_;
  Workspace workspace_;
  std::vector<int64_t> blocks_;  // This holds each piece's number of blocks.
  std::vector<CodingError> errors_;
  Grid<ResidualJob> tiles_;
  Grid<ResidualJob> pieces_;
  CodingError* of_block_;
  bool may_clip_ = false;
};

}  // namespace

std::unique_ptr<ResidualOps> make_residual_ops(const std::vector<Piece>& pieces, Engine& engine,
                                               int device, Workspace workspace) {
  return std::make_unique<DeviceResidualOps>(pieces, engine, device, std::move(workspace));
}

}  // namespace atomo::cuda
