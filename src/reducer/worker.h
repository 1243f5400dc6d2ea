#pragma once

#include <functional>
#include <memory>

namespace atomo {

/// One thread that runs jobs in the order they were posted. Collectives match by order, so all of a
/// group's are issued from here.
class Worker {
 public:
  /// A job must not throw. It is destroyed on the worker's thread.
  using Job = std::function<void()>;

  Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  /// Finishes the jobs that were posted, even if it is one of them that destroys the worker.
  ~Worker();

  void post(Job job);
  /// Waits until every job posted so far has run and been destroyed.
  void drain();
  /// Waits until no worker of this process has a job, before an interpreter that jobs refer to goes
  /// away. That includes jobs which others post meanwhile.
  static void drain_all();
  static bool all_idle();

 private:
  struct Queue;

  std::shared_ptr<Queue> queue_;
};

}  // namespace atomo
