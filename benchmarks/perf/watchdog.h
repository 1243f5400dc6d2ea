#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "perf/world.h"

namespace atomo::perf {

/// Ends the process with status 3 if an action outlasts the timeout, or a rank leaves during it.
/// NCCL's blocking calls and kernels wait for a peer for ever, and nothing else can interrupt them.
class Watchdog {
 public:
  Watchdog(const World& world, std::chrono::milliseconds timeout);
  ~Watchdog();

  /// Actions may nest. The clock restarts whenever one begins or ends.
  void run(const char* activity, FunctionRef<void()> action);

 private:
  const char* exchange_activity(const char* activity);
  void watch();

  const World& world_;
  std::chrono::milliseconds timeout_;
  std::mutex mutex_;
  std::condition_variable stop_requested_;
  bool stopping_ = false;
  const char* activity_ = nullptr;  // This is null between actions.
  std::chrono::steady_clock::time_point since_;
  std::thread thread_;
};

}  // namespace atomo::perf
