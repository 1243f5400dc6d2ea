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
  /// `all` are the communicator's.
  Call(std::unique_ptr<Fence> fence, std::weak_ptr<const Calls> all)
      : fence_(std::move(fence)), all_(std::move(all)) {}

  Task& task() { return task_; }
  /// Until `run` has returned, on whichever thread, the call is busy.
  void begin(uint64_t number);
  bool busy() const { return busy_; }
  /// Whether it has met a disagreement that nobody has heard of. No later call would show that, so
  /// if its request is dropped, the next one to finish throws it.
  bool has_news() const { return !busy_ && untold_; }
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
  bool untold_ = false;
  std::atomic<bool> busy_ = false;
};

}  // namespace atomo::detail
