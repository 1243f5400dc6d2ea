#pragma once

#include <atomic>
#include <exception>

#include "communicator/backend.h"
#include "communicator/task.h"

namespace atomo::detail {

/// A task and how far it has come. A communicator reuses those that no request refers to.
class Call {
 public:
  explicit Call(std::unique_ptr<Fence> fence) : fence_(std::move(fence)) {}

  Task& task() { return task_; }
  /// Until `run` has returned, on whichever thread, the call is busy.
  void begin();
  bool busy() const { return busy_; }
  void run(Reducer& reducer, Engine& engine, std::atomic<bool>& failed) noexcept;
  /// Throws what `run` met.
  void rethrow() const;

  bool finished();
  void wait();
  /// Waits without throwing, and lets go of the device, which a request may outlive.
  void retire() noexcept;

 private:
  Task task_;
  std::unique_ptr<Fence> fence_;
  std::exception_ptr error_;
  std::atomic<bool> busy_ = false;
};

}  // namespace atomo::detail
