#include "codec/cuda/launch.h"
#include "kernels/cuda/audit.h"

namespace atomo::cuda {
namespace {

class DeviceAudit final : public Audit {
 public:
  DeviceAudit(const std::vector<Piece>& pieces, Engine& engine, int device, Workspace workspace)
      : engine_(engine), device_(device), workspace_(std::move(workspace)) {
    const std::vector<Piece> echoes = as_echo(pieces);
    std::vector<AuditJob> jobs;
    for (size_t i = 0; i < pieces.size(); ++i) {
      const Piece& piece = pieces[i];
      jobs.push_back({piece.offset, echoes[i].offset, piece.kept, static_cast<int>(piece.entries),
                      static_cast<int>(piece.warm_floats()), piece.dtype});
      blocks_.push_back(ceil_div<int64_t>(piece.entries, kTile));
    }
    const Planner planner(workspace_, jobs);
    tiles_ = planner.grid(kTile, [](const AuditJob& job) { return job.entries; });
    pieces_ = planner.grid(1, [](const AuditJob& /*job*/) { return 1; });
    of_block_ = workspace_.take<CodingError>(tiles_.blocks);
    workspace_.flush();
  }

  void compare(const std::byte* gradients, const std::byte* echo) override {
    run<CompareEcho>(tiles_, gradients, echo, of_block_);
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

  void subtract(const std::byte* echo, uint64_t* overflow) override {
    fold(nullptr, echo, 1, overflow);
  }

  void fold(const std::byte* sums, const std::byte* echo, double gain,
            uint64_t* overflow) override {
    run<TakeOffEcho>(tiles_, sums, echo, gain, overflow);
  }

  void judge(const uint64_t* overflow, const float* loss_scale) override {
    run<JudgeStep>(pieces_, overflow, loss_scale);
  }

 private:
  template <class Kernel, class... Arguments>
  void run(const Grid<AuditJob>& grid, const Arguments&... arguments) const {
    const DeviceGuard guard(device_);
    launch<Kernel>(workspace_.stream(), grid, arguments...);
  }

  Engine& engine_;
  int device_;
  Workspace workspace_;
  std::vector<int64_t> blocks_;  // Of each piece.
  std::vector<CodingError> errors_;
  Grid<AuditJob> tiles_;
  Grid<AuditJob> pieces_;
  CodingError* of_block_;
};

}  // namespace

std::unique_ptr<Audit> make_audit(const std::vector<Piece>& pieces, Engine& engine, int device,
                                  Workspace workspace) {
  return std::make_unique<DeviceAudit>(pieces, engine, device, std::move(workspace));
}

}  // namespace atomo::cuda
