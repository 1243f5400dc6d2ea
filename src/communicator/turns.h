#pragma once

#include <map>
#include <span>
#include <string>
#include <vector>

#include "reducer/slot.h"

namespace atomo::detail {

/// Finds the residuals that will not be needed again. Lists of several shapes may take turns under
/// one key, and each then keeps its own. But a tensor may also change its shape for good, and only
/// time tells the two apart.
class Turns {
 public:
  /// Notes a call with error feedback. Adds to `overdue` the numbers of the key's other lists that
  /// have now stayed away for twice as many of its calls as they last did, and for more than a few.
  /// `revision` is that of the first slot's row, which changes if another tensor gets its number.
  void take(const std::string& key, std::span<const Slot> slots, uint64_t revision,
            std::vector<uint32_t>& overdue);

 private:
  struct List {
    std::vector<uint32_t> numbers;
    uint64_t revision;
    uint64_t last_call;
    uint64_t gap = 0;  ///< This lay between its last two calls.
  };
  struct Key {
    uint64_t calls = 0;
    std::vector<List> lists;
  };

  std::map<std::string, Key> keys_;
};

}  // namespace atomo::detail
