// Gloo's waits block a thread, so its jobs run on a worker while the backward pass goes on.
#include <ATen/Parallel.h>
#include <ATen/ThreadLocalState.h>
#include <ATen/ops/empty.h>
#include <ATen/record_function.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>
#include <c10/util/ScopeExit.h>

#include <chrono>
#include <optional>

#include "codec/cpu_engine.h"
#include "core/worker.h"
#include "torch/device_interval.h"
#include "torch/devices.h"
#include "torch/footprint.h"
#include "torch/runner.h"
#include "transport/staged.h"

namespace atomo::adapter {
namespace {

class WorkerRunner final : public Runner {
 public:
  /// Makes a runner for CPU tensors.
  WorkerRunner(ParameterTable& table, std::shared_ptr<Transport> transport,
               const ReducerOptions& options)
      : cpu_(std::make_shared<CpuEngine>()), reducer_(table, cpu_, std::move(transport), options) {}

  /// Makes a runner for a GPU, whose engine works on `side`.
  WorkerRunner(c10::Stream side, const std::shared_ptr<Engine>& engine, ParameterTable& table,
               std::shared_ptr<Transport> transport, const ReducerOptions& options)
      : side_(side),
        reducer_(table, engine,
                 make_staged_transport(std::move(transport), engine, allocate_pinned), options) {}

  Submitted submit(JobRequest request) override {
    // A visit has no tensors, and its future orders no stream.
    FuturePtr future =
        make_future(request, side_ && !request.tensors.empty() ? side_->device() : c10::kCPU);
    std::shared_ptr<c10::Event> ready;
    std::shared_ptr<DeviceInterval> wait;  // A GPU's host runs ahead, so its clock will not do.
    if (side_) {
      const c10::DeviceGuard on_device(side_->device());
      if (request.need == Need::kAtOnce) {
        wait = std::make_shared<DeviceInterval>(current_stream(side_->device()));
      }
      ready = std::make_shared<c10::Event>(side_->device_type());
      ready->record(current_stream(side_->device()));
    }
    // A profiler is attached to the caller's thread.
    auto profiled = at::hasCallbacks() ? std::make_shared<at::ThreadLocalState>() : nullptr;
    worker_.post([this, future, request = std::move(request), ready = std::move(ready),
                  wait = std::move(wait), submitted = Clock::now(), threads = at::get_num_threads(),
                  profiled = std::move(profiled)] {
      c10::OptionalStreamGuard guard;
      try {
        std::optional<at::ThreadLocalStateGuard> as_caller;
        if (profiled) as_caller.emplace(*profiled);
        const c10::AutoGradMode no_grad(false);
        if (side_) {
          // The device stays set, or else destroying the event would make a context on GPU 0.
          c10::impl::VirtualGuardImpl(side_->device_type()).setDevice(side_->device());
          guard.reset_stream(*side_);
          ready->block(*side_);
        } else {
          cpu_->set_threads(threads);
        }
        run_in_turn(request);
        reducer_.read_errors();
        if (side_) {
          if (wait) wait->end_on(*side_);
          reducer_.read_times();
          side_->synchronize();  // The job's tensors are freed when this lambda is.
          if (wait) count_wait(wait->seconds());
        } else if (request.need == Need::kAtOnce) {
          count_wait(std::chrono::duration<double>(Clock::now() - submitted).count());
        }
      } catch (...) {
        this_job::wait_for_earlier(this_job::Milestone::kDone);
        if (side_) finish_quietly(*side_);
        future->setError(std::current_exception());
        return;
      }
      complete(*future, request);
    });
    return {future};
  }

  void visit(const Job& job) override { submit({{}, {}, job}).future->waitAndThrow(); }

 private:
  using Clock = std::chrono::steady_clock;

  void run_in_turn(const JobRequest& request) {
    const auto collides = [&](const JobRequest* other) {
      return Footprint(request.tensors).overlaps(Footprint(other->tensors));
    };
    if (!request.may_overlap || std::ranges::any_of(running_, collides)) {
      this_job::wait_for_earlier(this_job::Milestone::kDone);
    }
    if (request.may_overlap) this_job::allow_overlap();
    running_.push_back(&request);
    const auto when_over = c10::make_scope_exit([&] { std::erase(running_, &request); });
    request.job(reducer_);
    this_job::wait_for_earlier(this_job::Milestone::kDone);
  }

  static std::shared_ptr<std::byte> allocate_pinned(size_t num_bytes) {
    return own_bytes(at::empty({static_cast<int64_t>(num_bytes)},
                               at::TensorOptions(at::kByte).pinned_memory(true)));
  }

  std::optional<c10::Stream> side_;  // This is set for a GPU, and `cpu_` otherwise.
  std::shared_ptr<CpuEngine> cpu_;
  Reducer reducer_;
  std::vector<const JobRequest*> running_;  // Only jobs use this.
  Worker worker_;  // It is the last member, so that its jobs end before the others go.
};

}  // namespace

std::unique_ptr<Runner> make_worker_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           const ReducerOptions& options) {
  if (device.is_cpu()) return std::make_unique<WorkerRunner>(table, std::move(transport), options);
  const c10::Stream side = side_stream(device);
  return std::make_unique<WorkerRunner>(side, make_device_engine(side), table, std::move(transport),
                                        options);
}

}  // namespace atomo::adapter
