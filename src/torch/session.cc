#include "torch/session.h"

#include <ATen/record_function.h>
#include <pybind11/pybind11.h>

#include <optional>

#include "core/text.h"
#include "torch/devices.h"

namespace atomo::adapter {
namespace {

constexpr const char* kSessionName = "Atomo's state";

}  // namespace

Session::Session(ReducerOptions options) : options_(options) {
  options_.tracer = [](const char* name, FunctionRef<void()> stage) {
    RECORD_USER_SCOPE(name);
    stage();
  };
}

Session::~Session() {
  // Closing a connection in a forked child would take it out of the parent's event loop too.
  if (!owner_.is_this_process()) {
    for (auto& [device, own] : devices_) disown(own.runner);
    return;
  }
  if (const auto host = devices_.find(c10::kCPU); host != devices_.end()) {
    host->second.transport->watchdog().note_owner_is_going();
  }
  // Releasing a tensor can take the GIL, so a worker may need it to finish.
  std::optional<pybind11::gil_scoped_release> release;
  if (Py_IsInitialized() != 0 && PyGILState_Check() != 0) release.emplace();
  devices_.clear();
}

std::unique_lock<std::mutex> Session::enter() {
  owner_.require_this_process(kSessionName);
  return std::unique_lock(mutex_);
}

ParameterTable& Session::table() {
  owner_.require_this_process(kSessionName);
  return table_;
}

void Session::connect(c10::intrusive_ptr<c10d::Backend> backend) {
  const auto lock = enter();
  if (backend->getBackendName() != "gloo") {
    device_backend_ = std::move(backend);
    return;
  }
  auto transport = std::make_shared<C10dTransport>(std::move(backend), c10::kCPU);
  if (expendable_) transport->watchdog().make_expendable();
  devices_[c10::kCPU] = {transport, make_host_runner(table_, transport, options_for(c10::kCPU))};
}

void Session::follow_loss_scale(at::Tensor scale) {
  if (scale.scalar_type() != at::kFloat || scale.numel() != 1) {
    refuse("the loss scale has dtype ", scale.scalar_type(), " and shape ", scale.sizes(),
           "; a valid one is a single float32");
  }
  const auto lock = enter();
  loss_scale_ = std::move(scale);
}

ReducerOptions Session::options_for(c10::Device device) const {
  ReducerOptions options = options_;
  if (!loss_scale_.defined()) return options;
  if (loss_scale_.device() != device) {
    refuse("the scaler's scale is on ", loss_scale_.device(), " and a gradient on ", device,
           "; error feedback needs them on one device");
  }
  options.loss_scale = loss_scale_.const_data_ptr<float>();
  return options;
}

void Session::reseed(uint64_t seed) {
  const auto lock = enter();
  options_.seed = seed;
  for (auto& [device, own] : devices_) {
    own.runner->visit([seed](Reducer& reducer) { reducer.reseed(seed); });
  }
}

Stats Session::stats() {
  const auto lock = enter();
  for (auto& [device, own] : devices_) own.runner->read_errors();
  return table_.stats();
}

std::vector<Progress> Session::progress() {
  std::vector<Progress> all(table().size());
  const auto read = [&](Reducer* reducer) {
    for (uint32_t parameter = 0; parameter < all.size(); ++parameter) {
      Progress now = table_.progress(parameter);
      if (!now.residual) now.residual = all[parameter].residual;
      if (!now.residual && reducer != nullptr) now.residual = reducer->save_residual(parameter);
      all[parameter] = std::move(now);
    }
  };
  const auto lock = enter();
  if (devices_.empty()) read(nullptr);
  for (auto& [device, own] : devices_) own.runner->visit([&](Reducer& reducer) { read(&reducer); });
  return all;
}

FuturePtr Session::submit(const at::Tensor& tensor, c10::IValue result, Job job) {
  const auto lock = enter();
  const PerDevice& own = on(tensor.device());
  // A job may also fail outside the reducer, in copying a tensor, say. Were this rank to go on, its
  // next exchange would meet the others' present one.
  auto guarded = [job = std::move(job), transport = own.transport.get()](Reducer& reducer) {
    try {
      job(reducer);
    } catch (const CommunicationError&) {
      throw;
    } catch (const std::exception& error) {
      transport->abandon();
      throw CommunicationError(
          concat("Atomo's exchange failed on rank ", reducer.rank(), ": ", error.what()));
    }
  };
  return own.runner->submit(tensor, std::move(result), std::move(guarded));
}

std::shared_ptr<C10dTransport> Session::transport(c10::Device device) {
  const auto lock = enter();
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
  PerDevice made = {transport, make_stream_runner(device, table_, transport, options_for(device))};
  return devices_.emplace(device, std::move(made)).first->second;
}

}  // namespace atomo::adapter
