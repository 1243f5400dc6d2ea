#pragma once

#include <chrono>
#include <thread>

#include "core/text.h"

namespace atomo {

/// Paces a polling loop, and tells it when to give up.
class Patience {
 public:
  using Timeout = std::chrono::milliseconds;

  static Timeout checked(Timeout timeout) {
    if (timeout.count() <= 0) refuse("the timeout is ", timeout.count(), " ms; it must be above 0");
    return timeout;
  }

  explicit Patience(Timeout timeout) : timeout_(timeout) {}

  void note_progress() { since_ = Clock::now(); }
  // Compared in milliseconds, since the longest timeouts overflow in the clock's unit.
  bool exhausted() const {
    return std::chrono::duration_cast<Timeout>(Clock::now() - since_) >= timeout_;
  }
  /// A fast link answers while this still spins. Behind a slow one it sleeps, which gives the core
  /// back and, unlike a yield, does not forfeit a whole time slice to a busy neighbour.
  void pause() const {
    using std::chrono::microseconds;
    if (Clock::now() - since_ > microseconds(300)) std::this_thread::sleep_for(microseconds(20));
  }

 private:
  using Clock = std::chrono::steady_clock;
  Timeout timeout_;
  Clock::time_point since_ = Clock::now();
};

}  // namespace atomo
