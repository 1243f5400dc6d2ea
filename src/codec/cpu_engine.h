#pragma once

#include "core/engine.h"
#include "core/team.h"

namespace atomo {

/// Codes host memory, with the vector kernels.
class CpuEngine final : public Engine {
 public:
  void set_threads(int threads) { team_.resize(threads); }

  std::unique_ptr<Batch> prepare(std::vector<Piece> pieces) override;
  std::unique_ptr<Audit> prepare_audit(std::vector<Piece> pieces) override;
  std::unique_ptr<Stamp> stamp() override;
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override;
  void copy(std::byte* to, const std::byte* from, size_t num_bytes, Direction direction) override;
  size_t round_bytes() const override;

 private:
  Team team_;
};

}  // namespace atomo
