// Makes the c10d::Work handles that Atomo returns for its own operations.
#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <torch/csrc/distributed/c10d/Work.hpp>

#include "core/worker.h"
#include "torch/origin.h"
#include "torch/runner.h"

namespace atomo::adapter {

using WorkPtr = c10::intrusive_ptr<c10d::Work>;

/// The future holds a list of tensors. `title` is what a profiler shows, if anything.
WorkPtr work_of(Submitted submitted, int rank, c10d::OpType type, const char* title = nullptr);

/// Returns a work that ends when all of `parts` have. They are waited for in order, and a null one
/// has ended.
WorkPtr joint_work(std::vector<WorkPtr> parts, Tensors results, c10d::OpType type);

/// Returns the same host work, whose future's callbacks run in the context that asks for the
/// future.
WorkPtr with_callers_context(WorkPtr work, OriginFinder find);

/// Returns a work that divides the result of a host's sum by the number of ranks. Integers are
/// rounded towards zero, as NCCL rounds them.
WorkPtr mean_of(const WorkPtr& sum, Tensors tensors, int rank, int ranks);

/// Owns threads on which futures complete. A user's callback may start another collective and wait
/// for it, as PyTorch's PowerSGD hook does, so none may run on the worker or queue behind another.
class CallbackPool {
 public:
  CallbackPool() { threads_.emplace_back(); }

  /// Returns a future that completes after `source`, which must complete before these are
  /// destroyed.
  FuturePtr deliver(const FuturePtr& source, CallContext context);

 private:
  struct Thread {
    std::shared_ptr<std::atomic<bool>> busy = std::make_shared<std::atomic<bool>>(false);
    Worker worker;
  };

  Thread& idle_thread();

  std::mutex mutex_;
  std::list<Thread> threads_;
};

}  // namespace atomo::adapter
