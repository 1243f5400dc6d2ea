#pragma once

#include <map>
#include <span>
#include <vector>

#include "reducer/trials.h"

namespace atomo {

/// Keeps the layers of `auto` within their bounds for the rest of a run. Every so many steps it
/// samples a layer's variance, and if that passes the bound, all ranks move the layer to a safer
/// method. Nothing here depends on timing, so a resumed run makes the same moves.
class VarianceGuard {
 public:
  VarianceGuard(ParameterTable& table, Link& link) : table_(table), link_(link) {}

  /// Returns whether the `review` of the parameter's next step will talk to the other ranks.
  bool is_due(uint32_t parameter, const ParameterTable::Status& status) const;
  /// Counts a step of the slot, and notes it for `review` if it is due.
  void count(const Slot& slot, const ParameterTable::Status& status);
  /// Samples the slots that have been noted, and returns the parameters that it has moved. Their
  /// new methods serve from their next step.
  std::vector<uint32_t> review(Collective collective, const std::byte* input);
  /// Drops the slots that a failed call has noted.
  void begin_call() {
    new_.clear();
    due_.clear();
  }
  void forget(uint32_t parameter) { counts_.erase(parameter); }

 private:
  /// The table's step counts may change on one rank alone, so this is rank 0's, counted on. It is
  /// taken anew at every sample, and when the method changes, which it does on all ranks at once.
  struct Count {
    uint64_t next_step;
    Method method;
    uint64_t revision;  ///< While this stays, so does the method.
  };

  bool has_count(uint32_t parameter, const ParameterTable::Status& status) const;
  void agree_on_steps();
  void move(Collective collective, std::span<const Slot> slots, const std::byte* input);

  ParameterTable& table_;
  Link& link_;
  std::map<uint32_t, Count> counts_;
  std::vector<Slot> new_;
  std::vector<Slot> due_;
};

}  // namespace atomo
