// Over NCCL a job only queues work, so it needs no worker thread. Queueing it from the caller's
// thread also keeps Atomo's collectives in one order with the model's others on every rank, as NCCL
// demands.
//
// A job's stream stalls while its payloads travel. So consecutive buckets take two streams in turn:
// one is encoded, and its transfer is queued, while the other still waits for the link.
#include <c10/core/DeviceGuard.h>
#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>

#include <array>
#include <deque>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "torch/device_interval.h"
#include "torch/devices.h"
#include "torch/footprint.h"
#include "torch/runner.h"

namespace atomo::adapter {
namespace {

// A job holds tensors of the caller's stream. Were they freed while a side stream still uses them,
// the allocator would hand them out again.
class HeldJob {
 public:
  explicit HeldJob(Job job) : job_(std::move(job)) {}

  void release() {
    Job dropped;  // Freeing a tensor may take the GIL, so that happens outside the lock.
    const std::lock_guard lock(mutex_);
    dropped.swap(job_);
  }

 private:
  std::mutex mutex_;
  Job job_;
};

class StreamRunner final : public Runner {
 public:
  StreamRunner(c10::Device device, ParameterTable& table, std::shared_ptr<Transport> transport,
               const ReducerOptions& options)
      : device_(device),
        sides_{side_stream(device), side_stream(device)},
        ready_(device.type()),
        reducer_(table, make_device_engine(sides_[0], sides_[1]), std::move(transport), options) {}

  ~StreamRunner() override {
    if (!queued_.empty()) finish_quietly(side());
  }

  Submitted submit(JobRequest request) override {
    // An event's calls restore the thread's device, which on a new thread would start GPU 0.
    const c10::DeviceGuard on_device(device_);
    while (!queued_.empty() && queued_.front().done.query()) queued_.pop_front();
    count_ended_waits();
    std::optional<DeviceInterval> wait;
    if (request.need == Need::kAtOnce) wait.emplace(current_stream(device_));

    const int last = reducer_.engine().stream_in_use();
    const int index = stream_of_series_.try_emplace(request.series, 1 - last).first->second;
    reducer_.engine().use_stream(index);
    follow_caller();
    const c10::StreamGuard guard(side());
    Footprint footprint(request.tensors);
    for (const Queued& earlier : queued_) {
      if (earlier.stream != index && earlier.footprint.overlaps(footprint))
        earlier.done.block(side());
    }

    std::exception_ptr error;
    try {
      const c10::AutoGradMode no_grad(false);
      request.job(reducer_);
    } catch (...) {
      error = std::current_exception();
    }
    // As with NCCL, whoever waits for a job has then waited for all before it.
    if (index != last && !queued_.empty()) queued_.back().done.block(side());
    if (wait) {
      wait->end_on(side());
      waits_.push_back(std::move(*wait));
    }
    const auto held = std::make_shared<HeldJob>(std::move(request.job));
    queued_.push_back({held, index, std::move(footprint), c10::Event(device_.type())});
    queued_.back().done.record(side());

    const FuturePtr future = make_future(request, device_);
    if (error) {
      future->setError(error);
      return {future};
    }
    complete(*future, request);
    return {future, [weak = std::weak_ptr(held)] {
              if (const auto job = weak.lock()) job->release();
            }};
  }

  void visit(const Job& job) override {
    const c10::DeviceGuard on_device(device_);
    follow_caller();
    const c10::StreamGuard guard(side());
    job(reducer_);
    reducer_.engine().join_streams();  // The next job may take the other stream.
  }

  void read_measurements() override {
    const c10::StreamGuard guard(side());
    reducer_.read_errors();
    reducer_.read_times();
    if (!waits_.empty()) waits_.back().wait();
    count_ended_waits();
  }

  bool is_busy() const override {
    const c10::DeviceGuard on_device(device_);
    return !queued_.empty() && !queued_.back().done.query();
  }

  void order_after_jobs(bool hold_caller, FunctionRef<void()> call) override {
    // A graph cannot depend on work outside it, and torch.cuda.graph has waited for all of that.
    if (queued_.empty() || is_capturing(device_)) return call();
    const c10::DeviceGuard on_device(device_);
    if (hold_caller) {
      queued_.back().done.block(current_stream(device_));
      return call();
    }
    follow_caller();
    const c10::StreamGuard guard(side());
    call();
  }

 private:
  struct Queued {
    std::shared_ptr<HeldJob> job;
    int stream;
    Footprint footprint;
    c10::Event done;
  };

  // Returns the last job's stream, which comes after every job.
  c10::Stream side() const { return sides_[reducer_.engine().stream_in_use()]; }

  void count_ended_waits() {
    for (; !waits_.empty() && waits_.front().has_ended(); waits_.pop_front()) {
      count_wait(waits_.front().seconds());
    }
  }

  void follow_caller() {
    ready_.record(current_stream(device_));
    ready_.block(side());
  }

  c10::Device device_;
  std::array<c10::Stream, Engine::kMostStreams> sides_;
  c10::Event ready_;
  Reducer reducer_;
  std::unordered_map<size_t, int> stream_of_series_;
  std::deque<Queued> queued_;
  std::deque<DeviceInterval> waits_;
};

}  // namespace

std::unique_ptr<Runner> make_stream_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           const ReducerOptions& options) {
  return std::make_unique<StreamRunner>(device, table, std::move(transport), options);
}

}  // namespace atomo::adapter
