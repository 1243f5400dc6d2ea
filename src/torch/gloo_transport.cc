#include "torch/gloo_transport.h"

#include <pthread.h>

#include <algorithm>
#include <csignal>

#include "core/text.h"

namespace atomo::adapter {
namespace {

[[noreturn]] void blame_link(int peer, const std::exception& error) {
  throw CommunicationError(concat("the link to rank ", peer, " broke: ", error.what()));
}

// Gloo writes to its sockets from the calling thread, which is a worker of ours. A lost peer would
// kill a process that does not ignore SIGPIPE.
void survive_broken_pipes() {
  [[maybe_unused]] thread_local const int once = [] {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGPIPE);
    return pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  }();
}

// torch 2.7 does not reveal a backend's timeout, and there each message has the whole of it.
template <class Backend>
std::chrono::milliseconds timeout_of(Backend& backend) {
  if constexpr (requires { backend.getBackendOptions(); }) {
    return backend.getBackendOptions()->timeout;
  } else {
    return kNoTimeout;
  }
}

}  // namespace

// Each rank starts with its own neighbour, so that no link is everyone's first.
void GlooTransport::start_exchange(int channel, std::span<const Slice> sends,
                                   std::span<const Slice> receives) {
  if (size() == 1) return;
  survive_broken_pipes();
  c10d::Backend& gloo = backend();
  const auto post = [&](auto operation, std::span<const Slice> slices, int peer) {
    if (slices[peer].num_bytes == 0) return;
    std::vector tensors = {wrap(slices[peer])};
    try {
      pending_.at(channel).push_back({(gloo.*operation)(tensors, peer, channel), peer});
    } catch (const std::runtime_error& error) {
      blame_link(peer, error);
    }
  };
  over_link([&] {
    for (int distance = 1; distance < size(); ++distance) {
      post(&c10d::Backend::recv, receives, (rank() + size() - distance) % size());
    }
    for (int distance = 1; distance < size(); ++distance) {
      post(&c10d::Backend::send, sends, (rank() + distance) % size());
    }
  });
}

void GlooTransport::wait(int channel) {
  std::vector<Transfer>& transfers = pending_.at(channel);
  const auto abort_all = [&] {
    for (const Transfer& transfer : transfers) transfer.work->abort();
  };
  over_link([&] { watchdog_.watch([&] { wait_for_peers(transfers); }, abort_all); });
  transfers.clear();
}

// All transfers share one timeout, or every late peer would add to the wait for a dead one.
void GlooTransport::wait_for_peers(std::span<const Transfer> transfers) {
  using Clock = std::chrono::steady_clock;
  using std::chrono::milliseconds;
  const milliseconds timeout = timeout_ == kNoTimeout ? timeout_of(backend()) : timeout_;
  const bool limited = timeout != kNoTimeout;
  const auto left = [&, start = Clock::now()] {
    return timeout - std::chrono::duration_cast<milliseconds>(Clock::now() - start);
  };
  for (const auto& [work, peer] : transfers) {
    try {
      work->wait(limited ? std::max(left(), milliseconds(1)) : kNoTimeout);
    } catch (const std::runtime_error& error) {
      if (!limited || left().count() > 0) blame_link(peer, error);
      throw CommunicationError(
          concat("rank ", peer, " did not answer within ", timeout.count(), " ms"));
    }
  }
}

// Once a Gloo work is destroyed, Gloo no longer touches its memory, even in mid-message. Dropping
// the backend then closes its sockets, which the peers see at once.
void GlooTransport::abandon() noexcept {
  for (std::vector<Transfer>& transfers : pending_) transfers.clear();
  drop_backend();
}

}  // namespace atomo::adapter
