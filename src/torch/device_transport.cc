#include <array>

#include "torch/c10d_transport.h"

namespace atomo::adapter {
namespace {

// torch 2.14 renamed this call.
template <class Backend>
auto all_gather_single(Backend& backend, at::Tensor& all, at::Tensor& own) {
  if constexpr (requires { backend.all_gather_single(all, own); }) {
    return backend.all_gather_single(all, own);
  } else {
    return backend._allgather_base(all, own);
  }
}

class DeviceTransport final : public C10dTransport {
 public:
  DeviceTransport(c10::intrusive_ptr<c10d::Backend> backend, at::Device device)
      : C10dTransport(std::move(backend), device) {}

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    if (size() == 1) return;
    std::vector<at::Tensor> out;
    std::vector<at::Tensor> in;
    for (int peer = 0; peer < size(); ++peer) {
      out.push_back(wrap(peer == rank() ? Slice() : sends[peer]));
      in.push_back(wrap(peer == rank() ? Slice() : receives[peer]));
    }
    over_link([&] { pending_.at(channel) = backend().alltoall(in, out); });
  }

  bool start_all_gather(int channel, std::byte* buffer, size_t bytes_each) override {
    if (size() == 1) return false;
    at::Tensor all = wrap({buffer, size() * bytes_each});
    at::Tensor own = wrap({buffer + rank() * bytes_each, bytes_each});
    over_link([&] { pending_.at(channel) = all_gather_single(backend(), all, own); });
    return true;
  }

  void wait(int channel) override {
    if (const auto work = std::move(pending_.at(channel))) over_link([&] { work->wait(); });
  }

  // The model's backend is not ours to abort, so the stream waits for what was started, under
  // PyTorch's watchdog.
  void abandon() noexcept override {
    for (int channel = 0; channel < kChannels; ++channel) {
      try {
        wait(channel);
      } catch (const std::exception&) {
        // The failure that led here is the one to report.
      }
    }
    drop_backend();
  }

 private:
  std::array<c10::intrusive_ptr<c10d::Work>, kChannels> pending_;
};

}  // namespace

std::shared_ptr<Transport> make_device_transport(c10::intrusive_ptr<c10d::Backend> backend,
                                                 at::Device device) {
  return std::make_shared<DeviceTransport>(std::move(backend), device);
}

}  // namespace atomo::adapter
