#pragma once

#include <array>
#include <vector>

#include "torch/c10d_transport.h"
#include "torch/wait_watchdog.h"

namespace atomo::adapter {

/// Moves host memory over a Gloo backend that nothing else uses or holds. It sends and receives
/// directly, as Gloo's all-gather would allocate, copy twice and pass through a pool thread.
class GlooTransport final : public C10dTransport {
 public:
  explicit GlooTransport(c10::intrusive_ptr<c10d::Backend> backend)
      : C10dTransport(std::move(backend), c10::kCPU) {}

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  void wait(int channel) override;
  void abandon() noexcept override;

  /// Limits each later wait, however many peers it is for. kNoTimeout stands for the backend's.
  void set_timeout(std::chrono::milliseconds timeout) { timeout_ = timeout; }
  WaitWatchdog& watchdog() { return watchdog_; }

 private:
  struct Transfer {
    c10::intrusive_ptr<c10d::Work> work;
    int peer;
  };

  void wait_for_peers(std::span<const Transfer> transfers);

  std::chrono::milliseconds timeout_ = kNoTimeout;
  std::array<std::vector<Transfer>, kChannels> pending_;
  WaitWatchdog watchdog_;
};

}  // namespace atomo::adapter
