#pragma once

#include <cuda_runtime_api.h>
#include <nccl.h>

#include <array>
#include <condition_variable>
#include <mutex>
#include <string>
#include <thread>

#include "core/function_ref.h"
#include "transport/cuda_handles.h"
#include "transport/poll_backoff.h"
#include "transport/transport.h"

namespace atomo {

/// Moves device memory over the caller's own communicator, since a second one on the same GPU could
/// deadlock with it. Transfers run on a stream of their own, joined to the engine's by events, so
/// that coding overlaps with them.
///
/// The host may be blocked on the engine's stream when a peer dies. So a thread watches the
/// transfers, and frees the streams by aborting `comm`, as any failure does.
class NcclTransport final : public Transport {
 public:
  /// `stream` is the engine's. It and `comm` outlive the transport.
  NcclTransport(ncclComm_t comm, cudaStream_t stream,
                PollBackoff::Timeout timeout = std::chrono::minutes(30));
  ~NcclTransport() override;

  int rank() const override { return rank_; }
  int size() const override { return size_; }
  int device() const { return device_; }

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  bool start_all_gather(int channel, std::byte* buffer, size_t bytes_each) override;
  void wait(int channel) override;
  void abandon() noexcept override;

  /// A stream runs on past an aborted transfer, so its results count only once this has returned.
  void require_health();
  /// Whether `comm` has been aborted.
  bool failed();

 private:
  void guarded(FunctionRef<void()> action);
  void start(int channel, FunctionRef<void()> calls);
  void settle(ncclResult_t result, const char* call) const;
  void check(ncclResult_t result, const char* call) const;
  void abort(const char* reason) noexcept;
  void watch();

  ncclComm_t comm_;
  cudaStream_t stream_;
  PollBackoff::Timeout timeout_;
  int rank_ = 0;
  int size_ = 1;
  int device_ = 0;
  CudaStream wire_;
  CudaEvent coded_;
  CudaEvent probe_;
  std::array<CudaEvent, kChannels> moved_;

  std::mutex mutex_;  // Held in every call of NCCL, so that none races with an abort.
  std::condition_variable changed_;
  bool unwatched_ = false;  // Whether a transfer has started since the probe was placed.
  bool stopping_ = false;
  std::string failure_;
  std::thread watcher_;
};

}  // namespace atomo
