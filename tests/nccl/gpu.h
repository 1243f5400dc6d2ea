// Runs the suites over whichever NCCL and CUDA runtime are linked.
#pragma once

#include <nccl.h>

#include <functional>

#include "communicator/group.h"
#include "transport/cuda_handles.h"

namespace atomo::test {

/// One rank, on its communicator's device. Device 0 is current, so the product has to switch.
class Gpu final : public Member {
 public:
  Gpu(ncclComm_t comm, int rank, int device, std::function<void()> barrier);

  int rank() const { return rank_; }
  ncclComm_t comm() const { return comm_; }
  cudaStream_t stream() const { return stream_.get(); }
  std::shared_ptr<Engine> shared_engine() const { return engine_; }
  /// Whether the test has set a short timeout, after which Atomo aborts the communicator.
  bool may_have_aborted() const { return may_have_aborted_; }

  Engine& engine() override { return *engine_; }
  Communicator connect(const char* method, CommunicatorOptions options) override;
  void wait_for_all() override { barrier_(); }

 private:
  ncclComm_t comm_;
  int rank_;
  std::function<void()> barrier_;
  CudaStream stream_;
  std::shared_ptr<Engine> engine_;
  bool may_have_aborted_ = false;
};

/// As `on_members`, with blocking or non-blocking communicators. Each program defines it, and
/// `test_rank_traits`.
void on_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body);

}  // namespace atomo::test
