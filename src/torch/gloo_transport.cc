#include "torch/gloo_transport.h"

#include <ATen/ops/from_blob.h>

#include "atomo/error.h"

namespace atomo::adapter {
namespace {

// Gloo throws its own types, from whichever call first meets a broken link.
template <class Action>
auto over_gloo(const Action& action) {
  try {
    return action();
  } catch (const c10::Error& error) {
    throw CommunicationError(error.what_without_backtrace());
  } catch (const std::runtime_error& error) {
    throw CommunicationError(error.what());
  }
}

}  // namespace

GlooTransport::GlooTransport(c10::intrusive_ptr<c10d::Backend> backend)
    : backend_(std::move(backend)), rank_(backend_->getRank()), size_(backend_->getSize()) {}

void GlooTransport::start_exchange(int channel, std::span<const Slice> sends,
                                   std::span<const Slice> receives) {
  const auto post = [&](auto operation, Slice slice, int peer) {
    if (slice.num_bytes == 0) return;
    std::vector tensors = {
        at::from_blob(slice.data, {static_cast<int64_t>(slice.num_bytes)}, at::kByte)};
    pending_.at(channel).push_back((*backend_.*operation)(tensors, peer, channel));
  };
  // Each rank starts with its own neighbour, so that no link is everyone's first.
  over_gloo([&] {
    for (int distance = 1; distance < size_; ++distance) {
      const int peer = (rank_ + size_ - distance) % size_;
      post(&c10d::Backend::recv, receives[peer], peer);
    }
    for (int distance = 1; distance < size_; ++distance) {
      const int peer = (rank_ + distance) % size_;
      post(&c10d::Backend::send, sends[peer], peer);
    }
  });
}

void GlooTransport::wait(int channel) {
  over_gloo([&] {
    for (const auto& work : pending_.at(channel)) work->wait();
  });
  pending_.at(channel).clear();
}

// Dropping the backend closes its sockets, which the peers see at once.
void GlooTransport::abandon() noexcept {
  for (auto& works : pending_) works.clear();
  backend_.reset();
}

at::Tensor GlooTransport::sum_sparse(const at::Tensor& tensor) {
  if (!backend_) throw CommunicationError("Atomo cannot use this group after an earlier failure");
  return over_gloo([&] {
    std::vector tensors = {tensor};
    const auto work = backend_->allreduce(tensors);
    work->wait();
    return work->result().at(0);
  });
}

}  // namespace atomo::adapter
