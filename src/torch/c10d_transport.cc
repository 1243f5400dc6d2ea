#include "torch/c10d_transport.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <pthread.h>

#include <algorithm>
#include <csignal>

#include "core/text.h"

namespace atomo::adapter {
namespace {

// Backends throw their own types, from whichever call first meets a broken link.
template <class Action>
auto over_link(const Action& action) {
  try {
    return action();
  } catch (const c10::Error& error) {
    throw CommunicationError(error.what_without_backtrace());
  } catch (const std::runtime_error& error) {
    throw CommunicationError(error.what());
  }
}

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

// torch 2.7 does not tell, and there each message has the whole timeout.
template <class Backend>
std::chrono::milliseconds timeout_of(Backend& backend) {
  if constexpr (requires { backend.getBackendOptions(); }) {
    return backend.getBackendOptions()->timeout;
  } else {
    return kNoTimeout;
  }
}

// torch 2.14 renamed this.
template <class Backend>
auto all_gather_single(Backend& backend, at::Tensor& all, at::Tensor& own) {
  if constexpr (requires { backend.all_gather_single(all, own); }) {
    return backend.all_gather_single(all, own);
  } else {
    return backend._allgather_base(all, own);
  }
}

}  // namespace

C10dTransport::C10dTransport(c10::intrusive_ptr<c10d::Backend> backend, at::Device device)
    : backend_(std::move(backend)),
      device_(device),
      rank_(backend_->getRank()),
      size_(backend_->getSize()) {
  if (device_.is_cpu()) watchdog_.emplace();
}

void C10dTransport::watched(FunctionRef<void()> wait, FunctionRef<void()> wake) {
  watchdog_ ? watchdog_->keep(wait, wake) : wait();
}

// Gloo cannot abort a collective, but closes all its connections when a receive times out.
void C10dTransport::close_connections() {
  std::vector never_sent = {at::empty({1}, at::kByte)};
  backend_->recv(never_sent, (rank_ + 1) % size_, kChannels)->wait(std::chrono::milliseconds(1));
}

c10d::Backend& C10dTransport::backend() const {
  if (!backend_) throw CommunicationError("Atomo cannot use this group after an earlier failure");
  return *backend_;
}

at::Tensor C10dTransport::wrap(Slice slice) const {
  const auto options = at::TensorOptions(at::kByte).device(device_);
  if (slice.num_bytes == 0) return at::empty({0}, options);
  const auto size = static_cast<int64_t>(slice.num_bytes);
  return at::for_blob(slice.data, size).options(options).target_device(device_).make_tensor();
}

void C10dTransport::start_exchange(int channel, std::span<const Slice> sends,
                                   std::span<const Slice> receives) {
  if (size_ == 1) return;
  over_link([&] {
    if (device_.is_cpu()) return post_pairwise(channel, sends, receives);
    post_all_to_all(channel, sends, receives);
  });
}

// Each rank starts with its own neighbour, so that no link is everyone's first.
void C10dTransport::post_pairwise(int channel, std::span<const Slice> sends,
                                  std::span<const Slice> receives) {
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
  for (int distance = 1; distance < size_; ++distance) {
    post(&c10d::Backend::recv, receives, (rank_ + size_ - distance) % size_);
  }
  for (int distance = 1; distance < size_; ++distance) {
    post(&c10d::Backend::send, sends, (rank_ + distance) % size_);
  }
}

void C10dTransport::post_all_to_all(int channel, std::span<const Slice> sends,
                                    std::span<const Slice> receives) {
  std::vector<at::Tensor> out;
  std::vector<at::Tensor> in;
  for (int peer = 0; peer < size_; ++peer) {
    out.push_back(wrap(peer == rank_ ? Slice() : sends[peer]));
    in.push_back(wrap(peer == rank_ ? Slice() : receives[peer]));
  }
  pending_.at(channel).push_back({backend().alltoall(in, out)});
}

bool C10dTransport::start_all_gather(int channel, std::byte* buffer, size_t bytes_each) {
  if (device_.is_cpu() || size_ == 1) return false;
  at::Tensor all = wrap({buffer, size_ * bytes_each});
  at::Tensor own = wrap({buffer + rank_ * bytes_each, bytes_each});
  pending_.at(channel).push_back(
      {over_link([&] { return all_gather_single(backend(), all, own); })});
  return true;
}

void C10dTransport::wait(int channel) {
  const auto wait_for_all = [&] {
    if (device_.is_cpu()) return wait_for_peers(pending_.at(channel));
    for (const Transfer& transfer : pending_.at(channel)) transfer.work->wait(timeout_);
  };
  const auto abort_all = [&] {
    for (const Transfer& transfer : pending_.at(channel)) transfer.work->abort();
  };
  over_link([&] { watched(wait_for_all, abort_all); });
  pending_.at(channel).clear();
}

// All share one timeout, or every late peer would add to the wait for a dead one.
void C10dTransport::wait_for_peers(std::span<const Transfer> transfers) {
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
// the backend then closes its sockets, which the peers see at once. The model's NCCL backend is not
// ours to abort: the stream waits for what was started, under PyTorch's watchdog.
void C10dTransport::abandon() noexcept {
  for (int channel = 0; channel < kChannels; ++channel) {
    try {
      if (!device_.is_cpu()) wait(channel);
    } catch (const std::exception&) {
      // The failure that led here is the one to report.
    }
    pending_[channel].clear();
  }
  backend_.reset();
}

at::Tensor C10dTransport::sum_sparse(const at::Tensor& tensor) {
  c10d::Backend& live = backend();
  try {
    return over_link([&] {
      std::vector tensors = {tensor};
      const auto work = device_.is_cpu() ? live.allreduce(tensors) : live.allreduce_sparse(tensors);
      watched([&] { work->wait(); }, [&] { close_connections(); });
      return work->result().at(0);
    });
  } catch (const CommunicationError& error) {
    abandon();
    throw CommunicationError(
        concat("Atomo's sparse all-reduce failed on rank ", rank_, ": ", error.what()));
  }
}

}  // namespace atomo::adapter
