#pragma once

#include "core/engine.h"
#include "core/thread_pool.h"

namespace atomo {

/// Codes host memory, with the vector kernels.
class CpuEngine final : public Engine {
 public:
  /// Throws InvalidArgument if ATOMO_VECTOR_TARGET names no target of this processor.
  CpuEngine();

  void set_threads(int threads) { pool_.resize(threads); }

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override;
  std::unique_ptr<ResidualOps> prepare_residual_ops(std::vector<Piece> pieces) override;
  std::unique_ptr<TimingEvent> record_event() override;
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override;
  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override;
  size_t round_bytes() const override;

 private:
  ThreadPool pool_;
};

}  // namespace atomo
