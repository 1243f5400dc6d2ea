#pragma once

#include <atomic>
#include <functional>
#include <limits>
#include <memory>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "core/process.h"
#include "torch/gloo_transport.h"
#include "torch/runner.h"

namespace atomo::adapter {

/// Wraps a reducer for PyTorch code: calls return a future at once, and run in order, beside the
/// caller. In a forked child they raise.
class Session {
 public:
  explicit Session(ReducerOptions options);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session();

  /// Call this once. `backend` is a Gloo backend of the session's own, which serves `device` alone,
  /// or the group's NCCL backend, which serves any GPU.
  void connect(c10::intrusive_ptr<c10d::Backend> backend, c10::Device device,
               std::string host_report);
  /// Call this before `connect`. Every tensor then travels exact, whatever its method.
  void send_exact() { options_.sends_exact = true; }
  /// Call this before `connect`, with a GradScaler's scale. Residuals then follow it.
  void follow_loss_scale(at::Tensor scale);
  /// Call this before `connect`. Pending work may then be dropped at shutdown.
  void make_expendable() { expendable_ = true; }
  /// All ranks call this before `connect`, or none. The first job then measures the link's speed.
  void time_link() { options_.times_link = true; }
  /// Says whether the caller waits at once for the jobs that follow, where they do not say.
  void set_awaited(bool awaited) { usual_need_ = awaited ? Need::kAtOnce : Need::kUnknown; }
  ParameterTable& table();
  /// Only a job may use this, and only if the session is connected over Gloo.
  GlooTransport& gloo() { return *gloo_; }

  /// Sets the seed of the calls that follow.
  void reseed(uint64_t seed);
  /// Says that the next job belongs to another step.
  void end_step() { step_ended_ = true; }
  Stats stats();
  /// Returns how long the caller has waited for results, as of the last `stats`. Returns nothing
  /// unless every job has said when it is needed.
  std::optional<double> wait_seconds();
  /// Returns whether `stats` would have to wait, for a device or for another thread.
  bool is_busy();

  static constexpr uint64_t kNever = std::numeric_limits<uint64_t>::max();
  /// Has `submit` call `listener` first, once so many steps have been made and the session is not
  /// busy. The listener returns the number of steps for its next call. Set it before any job.
  void listen(uint64_t steps, std::function<uint64_t()> listener);

  /// Returns every parameter's progress, once the calls made so far have ended.
  std::vector<Progress> progress();

  /// Runs the job with the reducer for its tensors' device.
  Submitted submit(JobRequest request);
  /// Calls `action` with each device's reducer, or once with null if there is none yet. It runs
  /// after the jobs that were submitted, and must send nothing.
  void visit(FunctionRef<void(Reducer*)> action);
  /// See Runner::order_after_jobs.
  void order_after_jobs(c10::Device device, bool hold_caller, FunctionRef<void()> call);

 private:
  struct PerDevice {
    std::shared_ptr<Transport> transport;
    std::unique_ptr<Runner> runner;
  };

  std::unique_lock<std::mutex> enter();
  void tell_listener();
  PerDevice& on(c10::Device device);
  ReducerOptions options_for(c10::Device device) const;

  OwnerProcess owner_;
  ReducerOptions options_;
  bool expendable_ = false;
  std::atomic<bool> step_ended_ = false;
  std::atomic<Need> usual_need_ = Need::kUnknown;
  bool has_waited_ = false;
  bool has_unknown_need_ = false;
  std::atomic<uint64_t> listener_due_ = kNever;
  std::function<uint64_t()> listener_;
  at::Tensor loss_scale_;
  ParameterTable table_;
  std::mutex mutex_;  ///< Autograd has a thread for each GPU.
  std::shared_ptr<GlooTransport> gloo_;
  c10::intrusive_ptr<c10d::Backend> device_backend_;
  std::unordered_map<c10::Device, PerDevice> devices_;
};

}  // namespace atomo::adapter
