#pragma once

#include <deque>
#include <vector>

#include "core/engine.h"

namespace atomo::perf {

/// Times spans of an engine's work by its own events, so that the host need not wait for a GPU.
class Stopwatch {
 public:
  explicit Stopwatch(Engine& engine) : engine_(engine) {}

  void start() { events_.push_back(engine_.record_event()); }
  void stop() {
    events_.push_back(engine_.record_event());
    // A GPU's queue is shorter than this, so reading the oldest span does not stall it.
    if (events_.size() > 8192) read_oldest();
  }

  /// Returns every span's seconds, in order, and waits for those that have not ended.
  const std::vector<double>& spans() {
    while (!events_.empty()) read_oldest();
    return spans_;
  }

 private:
  void read_oldest() {
    spans_.push_back(events_[1]->seconds_since(*events_[0]));
    events_.erase(events_.begin(), events_.begin() + 2);
  }

  Engine& engine_;
  std::deque<std::unique_ptr<TimingEvent>> events_;
  std::vector<double> spans_;
};

}  // namespace atomo::perf
