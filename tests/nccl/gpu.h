// Runs the suites with one thread for each GPU, over whichever NCCL and CUDA runtime are linked.
#pragma once

#include <nccl.h>

#include <barrier>
#include <span>

#include "communicator/group.h"
#include "transport/cuda_handles.h"

namespace atomo::test {

/// Rank r is on device r. Device 0 is current in every thread, so the product has to switch.
class Gpu final : public Member {
 public:
  Gpu(ncclComm_t comm, int rank, std::barrier<>& barrier);

  int rank() const { return rank_; }
  ncclComm_t comm() const { return comm_; }
  cudaStream_t stream() const { return stream_.get(); }
  std::shared_ptr<Engine> shared_engine() const { return engine_; }
  /// Whether the test has set a timeout, and so may have had the communicator aborted.
  bool courted_failure() const { return courted_failure_; }

  Engine& engine() override { return *engine_; }
  Communicator connect(const char* method, CommunicatorOptions options) override;
  void wait_for_all() override { barrier_.arrive_and_wait(); }

 private:
  ncclComm_t comm_;
  int rank_;
  std::barrier<>& barrier_;
  CudaStream stream_;
  std::shared_ptr<Engine> engine_;
  bool courted_failure_ = false;
};

void on_each_comm(std::span<const ncclComm_t> comms, const std::function<void(Gpu&)>& body);

/// The same with new communicators. Each program defines it, and `test_rank_traits`.
void on_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body);

}  // namespace atomo::test
