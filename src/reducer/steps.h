#pragma once

#include <algorithm>
#include <span>
#include <utility>
#include <vector>

#include "reducer/slot.h"

namespace atomo {

/// Finds where steps end: where the caller says so, and otherwise when a parameter comes again.
class Steps {
 public:
  /// Adds a bucket, and returns whether a new step begins with it.
  bool join(std::span<const Slot> slots, size_t parameters) {
    last_seen_.resize(parameters);
    const bool repeats = std::any_of(slots.begin(), slots.end(), [&](const Slot& slot) {
      return last_seen_.at(slot.parameter) == begun_;
    });
    if (repeats) ++begun_;
    for (const Slot& slot : slots) last_seen_.at(slot.parameter) = begun_;
    return std::exchange(ended_, false) || repeats;
  }

  /// Returns whether the parameter may belong to a step whose end `join` has yet to report.
  bool may_hold(uint32_t parameter) const {
    return ended_ || (parameter < last_seen_.size() && last_seen_[parameter] == begun_);
  }

  void end() {
    ++begun_;
    ended_ = true;
  }

 private:
  uint64_t begun_ = 1;
  bool ended_ = false;
  std::vector<uint64_t> last_seen_;  ///< Holds the step in which each parameter last came.
};

}  // namespace atomo
