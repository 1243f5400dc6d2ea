#include "perf/socket_transport.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

namespace atomo::perf {

SocketTransport::SocketTransport(int rank, std::vector<Peer> peers, PollBackoff::Timeout timeout)
    : rank_(rank),
      peers_(std::move(peers)),
      timeout_(timeout),
      sends_(peers_.size()),
      receives_(peers_.size()) {}

std::optional<int> SocketTransport::lost_rank() const {
  for (const Peer& peer : peers_) {
    pollfd polled = {peer.socket.descriptor(), POLLRDHUP, 0};
    if (peer.socket && poll(&polled, 1, 0) > 0) return peer.world_rank;
  }
  return std::nullopt;
}

void SocketTransport::start_exchange(int channel, std::span<const Slice> sends,
                                     std::span<const Slice> receives) {
  const auto add = [&](Queue& queue, Slice slice) {
    if (slice.num_bytes == 0) return;
    queue.push_back({channel, slice});
    ++unfinished_.at(channel);
  };
  for (int peer = 0; peer < size(); ++peer) {
    if (peer == rank_) continue;
    add(sends_[peer], sends[peer]);
    add(receives_[peer], receives[peer]);
  }
  advance();
}

void SocketTransport::wait(int channel) {
  for (PollBackoff backoff(timeout_); unfinished_.at(channel) > 0;) {
    polled_.clear();
    for (int peer = 0; peer < size(); ++peer) {
      const auto events = static_cast<short>((sends_[peer].empty() ? 0 : POLLOUT) |
                                             (receives_[peer].empty() ? 0 : POLLIN));
      if (events != 0) polled_.push_back({peers_[peer].socket.descriptor(), events, 0});
    }
    poll(polled_.data(), polled_.size(), 100);
    if (advance()) backoff.note_progress();
    if (backoff.timed_out()) report_silence(channel);
  }
}

void SocketTransport::abandon() noexcept {
  for (const Peer& peer : peers_) shutdown(peer.socket.descriptor(), SHUT_RDWR);
}

bool SocketTransport::advance() {
  bool moved = false;
  for (int peer = 0; peer < size(); ++peer) {
    moved |= advance(peer, sends_[peer], true);
    moved |= advance(peer, receives_[peer], false);
  }
  return moved;
}

bool SocketTransport::advance(int peer, Queue& queue, bool sending) {
  const int descriptor = peers_[peer].socket.descriptor();
  bool moved = false;
  while (!queue.empty()) {
    Slice& rest = queue.front().rest;
    const ssize_t count =
        sending ? send(descriptor, rest.data, rest.num_bytes, MSG_DONTWAIT | MSG_NOSIGNAL)
                : recv(descriptor, rest.data, rest.num_bytes, MSG_DONTWAIT);
    if (count < 0 && (errno == EAGAIN || errno == EINTR)) break;
    if (count <= 0) {
      const char* reason = count == 0 ? "it closed the connection" : std::strerror(errno);
      throw CommunicationError(concat("rank ", peers_[peer].world_rank, " has left: ", reason));
    }
    moved = true;
    rest = {rest.data + count, rest.num_bytes - count};
    if (rest.num_bytes > 0) continue;
    --unfinished_.at(queue.front().channel);
    queue.erase(queue.begin());
  }
  return moved;
}

void SocketTransport::report_silence(int channel) const {
  const auto is_awaited = [&](const Queue& queue) {
    return std::ranges::count(queue, channel, &Transfer::channel) > 0;
  };
  int peer = 0;
  while (!is_awaited(sends_[peer]) && !is_awaited(receives_[peer])) ++peer;
  throw CommunicationError(concat("rank ", peers_[peer].world_rank, " did not answer within ",
                                  timeout_.count(), " ms; -T sets this timeout"));
}

}  // namespace atomo::perf
