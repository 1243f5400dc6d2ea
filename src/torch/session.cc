#include "torch/session.h"

#include <pybind11/pybind11.h>

#include <optional>

#include "core/text.h"
#include "torch/devices.h"

namespace atomo::adapter {

// Releasing a tensor can take the GIL, so a worker may need it to finish.
Session::~Session() {
  std::optional<pybind11::gil_scoped_release> release;
  if (Py_IsInitialized() != 0 && PyGILState_Check() != 0) release.emplace();
  devices_.clear();
}

void Session::connect(c10::intrusive_ptr<c10d::Backend> backend) {
  const std::lock_guard lock(mutex_);
  if (backend->getBackendName() != "gloo") {
    device_backend_ = std::move(backend);
    return;
  }
  auto transport = std::make_shared<C10dTransport>(std::move(backend), c10::kCPU);
  devices_[c10::kCPU] = {transport, make_host_runner(ledger_, transport, options_)};
}

FuturePtr Session::submit(const at::Tensor& tensor, c10::IValue result, Job job) {
  const std::lock_guard lock(mutex_);
  return on(tensor.device()).runner->submit(tensor, std::move(result), std::move(job));
}

std::shared_ptr<C10dTransport> Session::transport(c10::Device device) {
  const std::lock_guard lock(mutex_);
  return on(device).transport;
}

Session::PerDevice& Session::on(c10::Device device) {
  if (const auto found = devices_.find(device); found != devices_.end()) return found->second;
  require_supported_device(device);
  if (device.is_cpu() || !device_backend_) {
    refuse("a tensor is on ", device, ", but this state was set up for ",
           device_backend_ ? "cuda" : "cpu", " tensors; all of them must be on one kind of device");
  }
  auto transport = std::make_shared<C10dTransport>(device_backend_, device);
  PerDevice made = {transport, make_stream_runner(device, ledger_, transport, options_)};
  return devices_.emplace(device, std::move(made)).first->second;
}

}  // namespace atomo::adapter
