#pragma once

#include <ATen/core/ivalue.h>

#include <atomic>
#include <functional>
#include <memory>
#include <vector>

#include "reducer/reducer.h"

namespace atomo::adapter {

using FuturePtr = c10::intrusive_ptr<c10::ivalue::Future>;
using Tensors = std::vector<at::Tensor>;
using Job = std::function<void(Reducer&)>;

/// Says when the caller needs a job's result.
enum class Need : uint8_t {
  kUnknown,
  kLater,   ///< The caller works on, and then waits for a later job.
  kAtOnce,  ///< The caller has nothing else to do, so the job's whole time is a wait.
};

struct JobRequest {
  /// The job reads or writes these, all on one device. The first holds its result.
  Tensors tensors;
  /// The future's value is this, unless the job throws.
  c10::IValue result;
  /// The job keeps alive all that it touches.
  Job job;
  /// On a GPU, jobs of different series may overlap. A bucket keeps its series from step to step.
  size_t series = 0;
  /// The job makes one call of the reducer, and shares no scratch memory with others. On a long
  /// link, the next job on other tensors then starts before it ends.
  bool may_overlap = false;
  Need need = Need::kUnknown;
};

struct Submitted {
  /// Over NCCL this completes once the work is queued, and waiting holds up the waiter's stream.
  FuturePtr future;
  /// A caller whose stream has waited for the future calls this, if it is set, so that the job's
  /// tensors can be freed before the device has run it.
  std::function<void()> release = nullptr;
};

/// Runs one device's reducer beside the caller. Jobs end in the order of the calls. Destroying the
/// runner waits for what was started.
class Runner {
 public:
  virtual ~Runner() = default;

  virtual Submitted submit(JobRequest request) = 0;
  /// Runs a job that sends nothing, after those submitted, and waits for it.
  virtual void visit(const Job& job) = 0;
  /// Brings the parameter table's variances and times up to date.
  virtual void read_measurements() {}
  /// Returns whether `read_measurements` would have to wait for the device.
  virtual bool is_busy() const { return false; }
  /// Runs `call` with a current stream that comes after the caller's and after every job. Unless
  /// `hold_caller` is set, the caller's own stream does not wait.
  virtual void order_after_jobs(bool /*hold_caller*/, FunctionRef<void()> call) { call(); }

  /// Returns the time from submission to result, over the jobs that were needed at once.
  double wait_seconds() const { return wait_seconds_; }

 protected:
  void count_wait(double seconds) { wait_seconds_ += seconds; }

 private:
  std::atomic<double> wait_seconds_ = 0;
};

/// Returns a runner with a worker thread. `transport` moves host memory, so a GPU's payloads pass
/// through pinned memory.
std::unique_ptr<Runner> make_worker_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           const ReducerOptions& options);

/// Returns a runner that queues jobs on side streams, from the caller's thread.
std::unique_ptr<Runner> make_stream_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           const ReducerOptions& options);

/// Returns a future for `request`, whose waiters' streams follow the one that completes it.
inline FuturePtr make_future(const JobRequest& request, c10::Device device) {
  return c10::make_intrusive<c10::ivalue::Future>(
      request.result.type(), device.is_cpu() ? std::vector<c10::Device>() : std::vector{device});
}

/// Completes the future. On a GPU this records an event on the current stream, for the devices of
/// the storages that it is given.
inline void complete(c10::ivalue::Future& future, const JobRequest& request) {
  std::vector<c10::ivalue::Future::WeakStorage> storages;
  if (!future.devices().empty()) {
    const at::Tensor& first = request.tensors.front();
    const Tensors parts =
        first.is_sparse() ? Tensors{first._indices(), first._values()} : Tensors{first};
    for (const at::Tensor& part : parts) storages.push_back(part.storage().getWeakStorageImpl());
  }
  future.markCompleted(request.result, std::move(storages));
}

}  // namespace atomo::adapter
