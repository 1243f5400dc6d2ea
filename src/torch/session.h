#pragma once

#include <memory>
#include <mutex>
#include <unordered_map>

#include "core/process.h"
#include "torch/c10d_transport.h"
#include "torch/runner.h"

namespace atomo::adapter {

/// A reducer as PyTorch code uses it: calls return a future at once, and run in order, beside the
/// caller. In a forked child they raise.
class Session {
 public:
  using Job = Runner::Job;

  explicit Session(ReducerOptions options);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session();

  /// Called once, with a Gloo backend of the session's own for CPU tensors, or with the group's
  /// NCCL backend for CUDA tensors.
  void connect(c10::intrusive_ptr<c10d::Backend> backend);
  /// Before that: a GradScaler's scale, which residuals then follow.
  void follow_loss_scale(at::Tensor scale);
  /// Before that too: as WaitWatchdog::make_expendable.
  void make_expendable() { expendable_ = true; }
  ParameterTable& table();

  /// For the calls that follow.
  void reseed(uint64_t seed);
  Stats stats();
  /// Of every parameter, once the calls made so far have ended.
  std::vector<Progress> progress();

  /// Runs `job` with the reducer for the tensor's device. The future then holds `result`, or the
  /// job's error. The job keeps alive all that it touches. On a GPU the future completes once the
  /// work is queued, and waiting on it holds up the waiter's stream.
  FuturePtr submit(const at::Tensor& tensor, c10::IValue result, Job job);

  /// For a job that sends something other than the reducer's bytes.
  std::shared_ptr<C10dTransport> transport(c10::Device device);

 private:
  struct PerDevice {
    std::shared_ptr<C10dTransport> transport;
    std::unique_ptr<Runner> runner;
  };

  std::unique_lock<std::mutex> enter();
  PerDevice& on(c10::Device device);
  ReducerOptions options_for(c10::Device device) const;

  OwnerProcess owner_;
  ReducerOptions options_;
  bool expendable_ = false;
  at::Tensor loss_scale_;
  ParameterTable table_;
  std::mutex mutex_;  ///< Autograd has a thread for each GPU.
  c10::intrusive_ptr<c10d::Backend> device_backend_;
  std::unordered_map<c10::Device, PerDevice> devices_;
};

}  // namespace atomo::adapter
