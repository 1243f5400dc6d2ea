#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "reducer/slot.h"

namespace atomo {

/// Finds where steps end, which nobody tells a reducer: when a parameter comes again.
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
    return repeats;
  }

 private:
  uint64_t begun_ = 1;
  std::vector<uint64_t> last_seen_;  ///< By parameter: `begun_` at the time.
};

}  // namespace atomo
