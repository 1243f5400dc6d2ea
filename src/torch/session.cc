#include "torch/session.h"

#include <ATen/record_function.h>
#include <c10/core/DeviceGuard.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <optional>

#include "core/text.h"
#include "torch/devices.h"
#include "torch/storage.h"

namespace atomo::adapter {
namespace {

constexpr const char* kSessionName = "Atomo's state";

}  // namespace

Session::Session(ReducerOptions options) : options_(std::move(options)) {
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
  if (gloo_) gloo_->watchdog().note_owner_is_going();
  // Releasing a tensor can take the GIL, so a worker may need it to finish.
  std::optional<pybind11::gil_scoped_release> release;
  if (Py_IsInitialized() != 0 && PyGILState_Check() != 0) release.emplace();
  for (auto& [device, own] : devices_) {
    // Destroying an event while another device is current would create a context there.
    c10::OptionalDeviceGuard guard;
    try {
      if (!device.is_cpu()) guard.reset_device(device);
    } catch (const c10::Error&) {
      // The driver has gone, as it may have at the process's exit.
    }
    own.runner.reset();
  }
  devices_.clear();
  gloo_.reset();
}

std::unique_lock<std::mutex> Session::enter() {
  owner_.require_this_process(kSessionName);
  return std::unique_lock(mutex_);
}

ParameterTable& Session::table() {
  owner_.require_this_process(kSessionName);
  return table_;
}

void Session::connect(c10::intrusive_ptr<c10d::Backend> backend, c10::Device device,
                      std::string host_report) {
  const auto lock = enter();
  options_.host_report = std::move(host_report);
  if (backend->getBackendName() != "gloo") {
    device_backend_ = std::move(backend);
    return;
  }
  require_supported_device(device);
  if (!device.is_cpu() && !device.has_index()) device = current_stream(device).device();
  gloo_ = std::make_shared<GlooTransport>(std::move(backend));
  if (expendable_) gloo_->watchdog().make_expendable();
  devices_[device] = {gloo_, make_worker_runner(device, table_, gloo_, options_for(device))};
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
  for (auto& [device, own] : devices_) own.runner->read_measurements();
  return table_.stats();
}

std::optional<double> Session::wait_seconds() {
  const auto lock = enter();
  if (has_unknown_need_ || !has_waited_) return std::nullopt;
  double seconds = 0;
  for (const auto& [device, own] : devices_) seconds += own.runner->wait_seconds();
  return seconds;
}

bool Session::is_busy() {
  owner_.require_this_process(kSessionName);
  const std::unique_lock lock(mutex_, std::try_to_lock);
  return !lock.owns_lock() || std::ranges::any_of(devices_, [](const auto& entry) {
    return entry.second.runner->is_busy();
  });
}

void Session::listen(uint64_t steps, std::function<uint64_t()> listener) {
  listener_ = std::move(listener);
  listener_due_ = steps;
}

void Session::tell_listener() {
  const uint64_t due = listener_due_;
  if (due == kNever || table().steps() < due) return;
  // Of several threads, only one calls it. If it throws, it is not called again.
  if (!is_busy() && listener_due_.exchange(kNever) != kNever) listener_due_ = listener_();
}

std::vector<Progress> Session::progress() {
  std::vector<Progress> all(table().size());
  visit([&](Reducer* reducer) {
    for (uint32_t parameter = 0; parameter < all.size(); ++parameter) {
      Progress now = table_.progress(parameter);
      if (!now.residual) now.residual = all[parameter].residual;
      if (!now.residual && reducer != nullptr) now.residual = reducer->save_residual(parameter);
      all[parameter] = std::move(now);
    }
  });
  return all;
}

void Session::visit(FunctionRef<void(Reducer*)> action) {
  const auto lock = enter();
  if (devices_.empty()) action(nullptr);
  for (auto& [device, own] : devices_)
    own.runner->visit([&](Reducer& reducer) { action(&reducer); });
}

void Session::order_after_jobs(c10::Device device, bool hold_caller, FunctionRef<void()> call) {
  const auto lock = enter();
  on(device).runner->order_after_jobs(hold_caller, call);
}

Submitted Session::submit(JobRequest request) {
  require_storage(request.tensors);
  owner_.require_this_process(kSessionName);
  const c10::Device device = request.tensors.front().device();
  if (is_capturing(device)) refuse(kRefusalOfCapture);
  tell_listener();
  const auto lock = enter();
  const PerDevice& own = on(device);
  if (request.need == Need::kUnknown) request.need = usual_need_;
  has_waited_ |= request.need == Need::kAtOnce;
  has_unknown_need_ |= request.need == Need::kUnknown;
  // A job may also fail outside the reducer, in copying a tensor, say. Were this rank to go on, its
  // next exchange would meet the others' present one.
  request.job = [job = std::move(request.job), transport = own.transport.get(),
                 begins_step = step_ended_.exchange(false)](Reducer& reducer) {
    if (begins_step) reducer.end_step();
    try {
      job(reducer);
    } catch (const CommunicationError&) {
      throw;
    } catch (const std::exception& error) {
      this_job::wait_for_earlier(this_job::Milestone::kDone);
      transport->abandon();
      throw CommunicationError(
          concat("Atomo's exchange failed on rank ", reducer.rank(), ": ", error.what()));
    }
  };
  return own.runner->submit(std::move(request));
}

Session::PerDevice& Session::on(c10::Device device) {
  if (const auto found = devices_.find(device); found != devices_.end()) return found->second;
  require_supported_device(device);
  if (device.is_cpu() || !device_backend_) {
    refuse("a tensor is on ", device, ", but this state was set up for ",
           devices_.empty() || device_backend_ ? "cuda" : devices_.begin()->first.str(),
           " tensors; all of them must be on one kind of device, and over Gloo on one device");
  }
  auto transport = make_device_transport(device_backend_, device);
  PerDevice made = {transport, make_stream_runner(device, table_, transport, options_for(device))};
  return devices_.emplace(device, std::move(made)).first->second;
}

}  // namespace atomo::adapter
