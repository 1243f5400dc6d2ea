#pragma once

#include <poll.h>

#include <array>
#include <optional>

#include "perf/socket.h"
#include "transport/poll_backoff.h"
#include "transport/transport.h"

namespace atomo::perf {

/// Moves host memory over one stream socket for each peer. All ranks start their operations in the
/// same order and know every size, so the streams need no framing.
class SocketTransport final : public Transport {
 public:
  struct Peer {
    int world_rank = 0;  ///< Errors name the peer by this.
    Socket socket;       ///< It may be closed, if no bytes ever go to or come from this peer.
  };

  SocketTransport(int rank, std::vector<Peer> peers, PollBackoff::Timeout timeout);

  int rank() const override { return rank_; }
  int size() const override { return static_cast<int>(peers_.size()); }
  /// The world rank of a peer that has closed its socket. Any thread may ask.
  std::optional<int> lost_rank() const;

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override;
  void wait(int channel) override;
  void abandon() noexcept override;

 private:
  struct Transfer {
    int channel;
    Slice rest;
  };
  using Queue = std::vector<Transfer>;

  /// Each moves what it can without blocking, and returns whether any byte moved.
  bool advance();
  bool advance(int peer, Queue& queue, bool sending);
  [[noreturn]] void report_silence(int channel) const;

  int rank_;
  std::vector<Peer> peers_;
  PollBackoff::Timeout timeout_;
  std::vector<Queue> sends_;
  std::vector<Queue> receives_;
  std::vector<pollfd> polled_;
  std::array<int, kChannels> unfinished_ = {};
};

}  // namespace atomo::perf
