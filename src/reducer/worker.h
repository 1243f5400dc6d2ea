#pragma once

#include <functional>
#include <memory>
#include <thread>

namespace atomo {

/// One thread that runs jobs in the order they were posted. Collectives match by order, so all of a
/// group's are issued from here.
class Worker {
 public:
  /// Must not throw. It is destroyed on the worker's thread.
  using Job = std::function<void()>;

  Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  /// Finishes the jobs that were posted.
  ~Worker();

  void post(Job job);
  /// Waits until every job posted so far has run and been destroyed.
  void drain();
  /// The same for all workers of this process, before an interpreter that jobs refer to goes away.
  static void drain_all();

 private:
  struct Queue;

  std::shared_ptr<Queue> queue_;
  std::thread thread_;
};

}  // namespace atomo
