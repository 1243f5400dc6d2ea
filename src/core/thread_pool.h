#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "core/arena.h"
#include "core/function_ref.h"

namespace atomo {

/// A pool's threads code a tensor, and each has an arena of its own. Idle threads sleep, where
/// OpenMP's would spin on the cores that the backward pass is using.
///
/// One thread at a time drives a pool. Work is cut into tasks by its size alone, never by the
/// number of threads, so that results are the same with any number.
class ThreadPool {
 public:
  using Task = FunctionRef<void(int64_t index, Arena& arena)>;

  ThreadPool() = default;
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;
  ~ThreadPool() { stop(); }

  /// `threads` includes the calling thread.
  void resize(int threads);

  /// Runs `task` for each index below `count`. Memory that a task takes from its arena is given
  /// back when the task returns.
  void run(int64_t count, Task task);

  /// Returns the driving thread's arena, for memory that tasks share.
  Arena& arena() { return arena_; }

 private:
  void help(uint64_t generation);
  void work(const Task& task, Arena& arena);
  void stop();

  Arena arena_;
  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable started_;
  std::condition_variable finished_;
  // This is null once all tasks are taken, so that no helper joins late.
  const Task* task_ = nullptr;
  int64_t count_ = 0;
  std::atomic<int64_t> next_ = 0;
  uint64_t generation_ = 0;
  int busy_ = 0;
  bool stopping_ = false;
  std::exception_ptr error_;
};

}  // namespace atomo
