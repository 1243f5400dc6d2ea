#pragma once

#include <algorithm>
#include <chrono>
#include <thread>

#include "core/text.h"

namespace atomo {

/// Paces a polling loop, and tells it when to give up.
class PollBackoff {
 public:
  using Timeout = std::chrono::milliseconds;

  static Timeout checked(Timeout timeout) {
    if (timeout.count() <= 0) refuse("the timeout is ", timeout.count(), " ms; it must be above 0");
    return timeout;
  }

  explicit PollBackoff(Timeout timeout) : timeout_(timeout) {}

  void note_progress() { since_ = Clock::now(); }
  // Compared in milliseconds, since the longest timeouts overflow in the clock's unit.
  bool timed_out() const {
    return std::chrono::duration_cast<Timeout>(Clock::now() - since_) >= timeout_;
  }
  /// A fast link answers while this still spins. Behind a slow one it sleeps, which gives the core
  /// back and, unlike a yield, does not forfeit a whole time slice to a busy neighbour. The longer
  /// the silence, the longer each sleep, so that a rank that waits for another's step costs little.
  void pause() const {
    using std::chrono::microseconds;
    const Clock::duration silence = Clock::now() - since_;
    if (silence <= microseconds(300)) return;
    std::this_thread::sleep_for(
        std::clamp<Clock::duration>(silence / 64, microseconds(20), microseconds(250)));
  }

 private:
  using Clock = std::chrono::steady_clock;
  Timeout timeout_;
  Clock::time_point since_ = Clock::now();
};

}  // namespace atomo
