#pragma once

#include <array>
#include <optional>
#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <vector>

#include "torch/wait_watchdog.h"
#include "transport/transport.h"

namespace atomo::adapter {

/// Bytes over one of PyTorch's backends.
///
/// Host memory goes over a Gloo backend that nothing else uses or holds, by direct sends and
/// receives: Gloo's all-gather would allocate, copy twice and pass through a pool thread each time.
/// Device memory goes over the model's own NCCL backend, by collectives, which start after the work
/// on the current stream. There `wait` holds up that stream and not the host.
class C10dTransport final : public Transport {
 public:
  C10dTransport(c10::intrusive_ptr<c10d::Backend> backend, at::Device device);

  int rank() const override { return rank_; }
  int size() const override { return size_; }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  bool start_all_gather(int channel, std::byte* buffer, size_t bytes_each) override;
  void wait(int channel) override;
  void abandon() noexcept override;

  /// Of each later wait, however many peers it is for. kNoTimeout stands for the backend's.
  void set_timeout(std::chrono::milliseconds timeout) { timeout_ = timeout; }
  /// The exact sum of a sparse tensor over the ranks.
  at::Tensor sum_sparse(const at::Tensor& tensor);
  /// Only the CPU's transport has one, as a GPU's waits do not hold up the host.
  WaitWatchdog& watchdog() { return watchdog_.value(); }

 private:
  struct Transfer {
    c10::intrusive_ptr<c10d::Work> work;
    int peer = -1;  ///< Of a direct send or receive.
  };

  c10d::Backend& backend() const;
  at::Tensor wrap(Slice slice) const;
  void watched(FunctionRef<void()> wait, FunctionRef<void()> wake);
  void close_connections();
  void wait_for_peers(std::span<const Transfer> transfers);
  void post_pairwise(int channel, std::span<const Slice> sends, std::span<const Slice> receives);
  void post_all_to_all(int channel, std::span<const Slice> sends, std::span<const Slice> receives);

  c10::intrusive_ptr<c10d::Backend> backend_;
  at::Device device_;
  int rank_;
  int size_;
  std::chrono::milliseconds timeout_ = kNoTimeout;
  std::array<std::vector<Transfer>, kChannels> pending_;
  std::optional<WaitWatchdog> watchdog_;
};

}  // namespace atomo::adapter
