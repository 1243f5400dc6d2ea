#pragma once

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>

#include <torch/csrc/distributed/c10d/Backend.hpp>

#include "atomo/error.h"
#include "transport/transport.h"

namespace atomo::adapter {

/// Holds what the transports over PyTorch's backends share.
class C10dTransport : public Transport {
 public:
  int rank() const override { return rank_; }
  int size() const override { return size_; }

 protected:
  C10dTransport(c10::intrusive_ptr<c10d::Backend> backend, at::Device device)
      : backend_(std::move(backend)),
        device_(device),
        rank_(backend_->getRank()),
        size_(backend_->getSize()) {}

  c10d::Backend& backend() const {
    if (!backend_) throw CommunicationError("Atomo cannot use this group after an earlier failure");
    return *backend_;
  }
  void drop_backend() { backend_.reset(); }

  /// Returns a tensor of bytes over the slice's memory.
  at::Tensor wrap(Slice slice) const {
    const auto options = at::TensorOptions(at::kByte).device(device_);
    if (slice.num_bytes == 0) return at::empty({0}, options);
    const auto size = static_cast<int64_t>(slice.num_bytes);
    return at::for_blob(slice.data, size).options(options).target_device(device_).make_tensor();
  }

  /// Backends throw their own types, from whichever call first meets a broken link.
  template <class Action>
  static void over_link(const Action& action) {
    try {
      action();
    } catch (const c10::Error& error) {
      throw CommunicationError(error.what_without_backtrace());
    } catch (const std::runtime_error& error) {
      throw CommunicationError(error.what());
    }
  }

 private:
  c10::intrusive_ptr<c10d::Backend> backend_;
  at::Device device_;
  int rank_;
  int size_;
};

/// Returns a transport for device memory over the model's own NCCL backend. Its transfers start
/// after the work on the current stream, and `wait` holds up that stream and not the host.
std::shared_ptr<Transport> make_device_transport(c10::intrusive_ptr<c10d::Backend> backend,
                                                 at::Device device);

}  // namespace atomo::adapter
