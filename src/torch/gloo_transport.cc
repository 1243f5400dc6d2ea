#include "torch/gloo_transport.h"

#include <c10/util/ScopeExit.h>
#include <pthread.h>

#include <algorithm>
#include <csignal>

#include "core/text.h"
#include "core/worker.h"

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

void GlooTransport::set_timeout(std::chrono::milliseconds timeout) {
  if (timeout != timeout_) this_job::wait_for_earlier(this_job::Milestone::kDone);
  timeout_ = timeout;
}

void GlooTransport::start_exchange(int channel, std::span<const Slice> sends,
                                   std::span<const Slice> receives) {
  channels_.at(channel).bounded = {};
  start(channel, sends, receives);
}

// Gloo takes a message that is shorter than its room, but does not say how long it was. So the size
// goes just before it.
void GlooTransport::start_bounded_exchange(int channel, std::span<const Slice> sends,
                                           std::span<Slice> receives) {
  Channel& own = channels_.at(channel);
  own.bounded = receives;
  own.sizes.assign(2 * sends.size(), 0);
  std::ranges::transform(sends, own.sizes.begin(), &Slice::num_bytes);
  start(channel, sends, receives);
}

// Each rank starts with its own neighbour, so that no link is everyone's first.
void GlooTransport::start(int index, std::span<const Slice> sends,
                          std::span<const Slice> receives) {
  if (size() == 1) return;
  survive_broken_pipes();
  c10d::Backend& gloo = backend();
  Channel& channel = channels_.at(index);
  const auto post = [&](auto operation, Slice slice, int peer) {
    std::vector tensors = {wrap(slice)};
    try {
      channel.transfers.push_back({(gloo.*operation)(tensors, peer, index), peer});
    } catch (const std::runtime_error& error) {
      blame_link(peer, error);
    }
  };
  const auto post_with_size = [&](auto operation, Slice slice, int peer, int place_of_size) {
    if (slice.num_bytes == 0) return;
    if (!channel.bounded.empty()) {
      post(operation,
           {reinterpret_cast<std::byte*>(&channel.sizes[place_of_size]), sizeof(uint64_t)}, peer);
    }
    post(operation, slice, peer);
  };
  over_link([&] {
    for (int distance = 1; distance < size(); ++distance) {
      const int peer = (rank() + size() - distance) % size();
      post_with_size(&c10d::Backend::recv, receives[peer], peer, size() + peer);
    }
    for (int distance = 1; distance < size(); ++distance) {
      const int peer = (rank() + distance) % size();
      post_with_size(&c10d::Backend::send, sends[peer], peer, peer);
    }
  });
}

void GlooTransport::wait(int index) {
  if (size() == 1) return;
  Channel& channel = channels_.at(index);
  // The bytes may queue behind those of earlier jobs. The oldest job still keeps to the timeout.
  const std::chrono::milliseconds timeout =
      (timeout_ == kNoTimeout ? timeout_of(backend()) : timeout_) * (1 + this_job::count_earlier());
  const auto abort_all = [&] {
    for (const Transfer& transfer : channel.transfers) transfer.work->abort();
  };
  {
    const auto when_over = c10::make_scope_exit([&] {
      channel.is_awaited = false;
      channel.transfers.clear();
    });
    channel.is_awaited = true;
    over_link([&] {
      this_job::while_blocked(
          [&] { watchdog_.watch([&] { wait_for_peers(channel.transfers, timeout); }, abort_all); });
    });
  }
  backend();  // This throws if another job has abandoned the transport.
  for (int peer = 0; peer < std::ssize(channel.bounded); ++peer) {
    if (peer != rank()) channel.bounded[peer].num_bytes = channel.sizes[size() + peer];
  }
}

// All transfers share one timeout, or every late peer would add to the wait for a dead one.
void GlooTransport::wait_for_peers(std::span<const Transfer> transfers,
                                   std::chrono::milliseconds timeout) {
  using Clock = std::chrono::steady_clock;
  using std::chrono::milliseconds;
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
  for (Channel& channel : channels_) {
    if (!channel.is_awaited) channel.transfers.clear();
    try {
      // The job that waits for these wakes, and destroys them.
      for (const Transfer& transfer : channel.transfers) transfer.work->abort();
    } catch (const std::exception&) {
      // The link has failed, which ends that wait too.
    }
  }
  drop_backend();
}

}  // namespace atomo::adapter
