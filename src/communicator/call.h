#pragma once

#include <atomic>
#include <exception>
#include <memory>
#include <vector>

#include "communicator/backend.h"
#include "communicator/task.h"
#include "core/process.h"

namespace atomo::detail {

class Call;
using Calls = std::vector<std::shared_ptr<Call>>;

/// A task and how far it has come. A communicator reuses those that no request refers to.
class Call {
 public:
  /// `all` holds every call of the communicator, this one too.
  Call(std::unique_ptr<Fence> fence, std::weak_ptr<const Calls> all)
      : fence_(std::move(fence)), all_(std::move(all)) {}

  Task& task() { return task_; }
  /// Until `run` has returned, on whichever thread, the call is busy.
  void begin(uint64_t number);
  bool busy() const { return busy_; }
  /// Returns whether it has met a disagreement that has not been thrown. No later call would show
  /// that, so if its request is dropped, the next one to finish throws it.
  bool has_unreported_error() const { return !busy_ && unreported_; }
  void run(Reducer& reducer, Engine& engine, std::atomic<bool>& failed) noexcept;
  /// Throws what `run` met.
  void rethrow();

  bool finished();
  void wait();
  /// Waits without throwing, and lets go of the device, which a request may outlive.
  void retire() noexcept;

 private:
  OwnerProcess owner_;
  Task task_;
  std::unique_ptr<Fence> fence_;
  std::weak_ptr<const Calls> all_;
  uint64_t number_ = 0;
  std::exception_ptr error_;
  bool unreported_ = false;
  std::atomic<bool> busy_ = false;
};

}  // namespace atomo::detail
