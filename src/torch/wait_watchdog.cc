#include "torch/wait_watchdog.h"

#include <semaphore.h>

#include <exception>
#include <thread>
#include <vector>

#include "core/process.h"
#include "core/worker.h"
#include "torch/ctrl_c.h"

namespace atomo::adapter {
namespace {

constexpr std::chrono::seconds kGrace(2);
constexpr std::chrono::milliseconds kTick(50);

// This wakes the timer thread. A semaphore is what a signal handler may use.
struct Wakeup {
  Wakeup() { sem_init(&semaphore, 0, 0); }
  sem_t semaphore = {};
} wakeup;

void wake_timer() { sem_post(&wakeup.semaphore); }

void sleep_until_woken(bool one_tick_at_most) {
  if (!one_tick_at_most) {
    sem_wait(&wakeup.semaphore);
    return;
  }
  const std::chrono::nanoseconds end = std::chrono::system_clock::now().time_since_epoch() + kTick;
  const timespec time = {end.count() / std::nano::den, end.count() % std::nano::den};
  sem_timedwait(&wakeup.semaphore, &time);
}

}  // namespace

struct WaitWatchdog::Timer {
  void serve() {
    for (bool interrupted = false;;) {
      interrupted = ctrl_c::is_pending() || (interrupted && !Worker::all_idle());
      bool hurried = false;
      {
        const std::lock_guard lock(mutex);
        if (watchdogs.empty()) return;
        for (WaitWatchdog* watchdog : watchdogs) {
          const bool ending = drains > 0 || watchdog->going_;
          if (!interrupted && failing_drains == 0 && !(ending && watchdog->expendable_)) continue;
          hurried = true;
          watchdog->give_up_if_overdue();
        }
      }
      sleep_until_woken(hurried);
    }
  }

  std::mutex membership;  // This is held while the thread starts or stops.
  std::thread thread;
  std::mutex mutex;
  std::vector<WaitWatchdog*> watchdogs;
  std::atomic<int> drains = 0;
  std::atomic<int> failing_drains = 0;
};

WaitWatchdog::WaitWatchdog() {
  ctrl_c::listen(wake_timer);
  auto& timer = of_this_process<Timer>();
  const std::lock_guard membership(timer.membership);
  const std::lock_guard lock(timer.mutex);
  timer.watchdogs.reserve(timer.watchdogs.size() + 1);
  if (!timer.thread.joinable()) timer.thread = std::thread(&Timer::serve, &timer);
  timer.watchdogs.push_back(this);
}

WaitWatchdog::~WaitWatchdog() {
  auto& timer = of_this_process<Timer>();
  const std::lock_guard membership(timer.membership);
  std::unique_lock lock(timer.mutex);
  if (std::erase(timer.watchdogs, this) == 0 || !timer.watchdogs.empty()) return;
  lock.unlock();
  wake_timer();
  timer.thread.join();
}

void WaitWatchdog::watch(FunctionRef<void()> wait, FunctionRef<void()> wake) {
  const Wait own = {wake, Clock::now()};
  std::unique_lock lock(mutex_);
  waits_.push_back(&own);
  lock.unlock();
  std::exception_ptr error;
  try {
    wait();
  } catch (...) {
    error = std::current_exception();
  }
  lock.lock();
  std::erase(waits_, &own);
  last_end_ = Clock::now();
  if (given_up_) {
    throw CommunicationError(concat("a peer was silent for ", kGrace.count(),
                                    " s while this rank was being interrupted or was ending"));
  }
  if (error) std::rethrow_exception(error);
}

void WaitWatchdog::give_up_if_overdue() {
  const std::lock_guard lock(mutex_);
  for (const Wait* wait : waits_) {
    if (Clock::now() - std::max(wait->since, last_end_) < kGrace) continue;
    given_up_ = true;
    try {
      wait->wake();
    } catch (const std::exception&) {
      // The link has failed, which ends the wait too.
    }
  }
}

void WaitWatchdog::note_owner_is_going() {
  going_ = true;
  wake_timer();
}

void WaitWatchdog::drain_workers(bool failing) {
  auto& timer = of_this_process<Timer>();
  std::atomic<int>& count = failing ? timer.failing_drains : timer.drains;
  ++count;
  wake_timer();
  Worker::drain_all();
  --count;
}

}  // namespace atomo::adapter
