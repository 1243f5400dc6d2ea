#pragma once

#include <array>
#include <vector>

#include "torch/c10d_transport.h"
#include "torch/wait_watchdog.h"

namespace atomo::adapter {

/// Moves host memory over a Gloo backend that nothing else uses or holds. It sends and receives
/// directly, as Gloo's all-gather would allocate, copy twice and pass through a pool thread.
class GlooTransport final : public C10dTransport, private Tracks {
 public:
  explicit GlooTransport(c10::intrusive_ptr<c10d::Backend> backend)
      : C10dTransport(std::move(backend), c10::kCPU) {}

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  Tracks* open_tracks() override { return this; }
  void wait(int channel) override;
  void abandon() noexcept override;

  /// Limits each later wait, however many peers it is for. kNoTimeout stands for the backend's.
  void set_timeout(std::chrono::milliseconds timeout);
  WaitWatchdog& watchdog() { return watchdog_; }

 private:
  struct Transfer {
    c10::intrusive_ptr<c10d::Work> work;
    int peer;
  };

  struct Channel {
    std::vector<Transfer> transfers;
    std::span<Slice> bounded;     ///< A bounded exchange reports its sizes here.
    std::vector<uint64_t> sizes;  ///< It sends the first half of these, and receives the second.
    bool is_awaited = false;
  };

  void start_bounded_exchange(int channel, std::span<const Slice> sends,
                              std::span<Slice> receives) override;
  void start(int index, std::span<const Slice> sends, std::span<const Slice> receives);
  static void wait_for_peers(std::span<const Transfer> transfers,
                             std::chrono::milliseconds timeout);

  std::chrono::milliseconds timeout_ = kNoTimeout;
  std::array<Channel, size_t{kChannels} * Tracks::kCount> channels_;
  WaitWatchdog watchdog_;
};

}  // namespace atomo::adapter
