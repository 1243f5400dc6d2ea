#include "perf/watchdog.h"

#include <cerrno>
#include <cstdio>
#include <utility>

#include "core/text.h"

namespace atomo::perf {

Watchdog::Watchdog(const World& world, std::chrono::milliseconds timeout)
    : world_(world), timeout_(timeout), thread_([this] { watch(); }) {}

Watchdog::~Watchdog() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  stop_requested_.notify_one();
  thread_.join();
}

void Watchdog::run(const char* activity, FunctionRef<void()> action) {
  const char* outer = exchange_activity(activity);
  try {
    action();
  } catch (...) {
    exchange_activity(outer);
    throw;
  }
  exchange_activity(outer);
}

const char* Watchdog::exchange_activity(const char* activity) {
  const std::lock_guard lock(mutex_);
  since_ = std::chrono::steady_clock::now();
  return std::exchange(activity_, activity);
}

void Watchdog::watch() {
  using std::chrono::milliseconds;
  // The communicator has the same timeout and a more exact message, so it gets a head start.
  constexpr milliseconds kGrace(1000);
  std::unique_lock lock(mutex_);
  while (!stop_requested_.wait_for(lock, milliseconds(100), [&] { return stopping_; })) {
    const auto waited =
        std::chrono::duration_cast<milliseconds>(std::chrono::steady_clock::now() - since_);
    if (activity_ == nullptr || waited < kGrace) continue;
    const std::optional<int> lost = world_.lost_rank();
    if (!lost && waited - kGrace < timeout_) continue;
    const std::string message =
        lost ? concat("rank ", *lost, " has left during ", activity_)
             : concat(activity_, " did not end within ", timeout_.count(),
                      " ms; -T sets this timeout, and NCCL_DEBUG=INFO shows what NCCL does");
    std::fprintf(stderr, "%s: rank %d: %s\n", program_invocation_name, world_.rank(),
                 message.c_str());
    std::_Exit(3);
  }
}

}  // namespace atomo::perf
