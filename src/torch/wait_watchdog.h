#pragma once

#include <atomic>
#include <chrono>
#include <mutex>
#include <vector>

#include "core/function_ref.h"

namespace atomo::adapter {

/// Watches over one connection's waits for its peers. These last up to the group's timeout, which
/// is too long for a process that is being stopped. So a wait is given up after two seconds:
///
/// - after Ctrl-C, until Python has seen it and the work then in flight has ended;
/// - during `drain_workers(true)`;
/// - if the work is expendable, during any `drain_workers`, and once its owner is going.
///
/// One thread, which lives while any watchdog does and sleeps until one of these, keeps the time.
class WaitWatchdog {
 public:
  WaitWatchdog();
  WaitWatchdog(const WaitWatchdog&) = delete;
  WaitWatchdog& operator=(const WaitWatchdog&) = delete;
  ~WaitWatchdog();

  /// Runs `wait`. To give it up, another thread calls `wake`, which must make it end; this then
  /// throws CommunicationError.
  void watch(FunctionRef<void()> wait, FunctionRef<void()> wake);

  /// Says that only a failed step leaves work in flight, so that it may be dropped at shutdown.
  void make_expendable() { expendable_ = true; }
  void note_owner_is_going();

  /// Waits until no worker has a job. `failing` says that an error is what stops the process.
  static void drain_workers(bool failing);

 private:
  struct Timer;
  using Clock = std::chrono::steady_clock;

  struct Wait {
    FunctionRef<void()> wake;
    Clock::time_point since;
  };

  void give_up_if_overdue();

  std::atomic<bool> expendable_ = false;
  std::atomic<bool> going_ = false;
  std::mutex mutex_;  ///< This guards the members below.
  std::vector<const Wait*> waits_;
  Clock::time_point last_end_;  ///< A wait may be long only because others are ahead of it.
  bool given_up_ = false;
};

}  // namespace atomo::adapter
