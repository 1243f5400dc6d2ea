#pragma once

#include <map>
#include <span>
#include <string>
#include <vector>

#include "reducer/parameter_table.h"
#include "reducer/slot.h"

namespace atomo {

/// Finds the residuals that will not be needed again. Lists of several shapes may take turns under
/// one key, and each then keeps its own. But a tensor may also change its shape for good, and only
/// time tells the two apart. Time is counted in the key's calls, and a single tensor is a list too.
class Turns {
 public:
  struct List {
    std::vector<uint32_t> numbers;
    uint64_t last_call = 0;
    uint64_t longest_gap = 0;  ///< This lay between two of its calls, and is 0 until the second.
    bool freed = false;
    uint64_t revision = 0;  ///< That of its first row changes if another tensor gets the number.
  };
  struct Key {
    uint64_t calls = 0;
    uint64_t last_repeated = 0;  ///< This is the latest call whose list has come again.
    std::vector<List> lists = {};
  };
  using Keys = std::map<std::string, Key>;

  explicit Turns(const ParameterTable& table) : table_(table) {}

  /// Notes a call with error feedback, and adds to `overdue` the numbers of the key's other lists
  /// that have now stayed away too long.
  void take(const std::string& key, Role role, std::span<const Slot> slots,
            std::vector<uint32_t>& overdue);

  Keys save() const;
  /// The table already has the lists' rows, and no list is empty.
  void restore(Keys keys);

 private:
  uint64_t revision_of(const List& list) const {
    return table_.status(list.numbers.front()).revision;
  }

  const ParameterTable& table_;
  Keys keys_;
};

}  // namespace atomo
