#include "communicator/turns.h"

#include <algorithm>
#include <utility>

namespace atomo::detail {
namespace {

constexpr uint64_t kLeastWaitWithKey = 8;
// Without a key, all the buckets of all models take turns.
constexpr uint64_t kLeastWaitWithoutKey = 256;

}  // namespace

void Turns::take(const std::string& key, std::span<const Slot> slots, uint64_t revision,
                 std::vector<uint32_t>& overdue) {
  auto& [calls, lists] = keys_[key];
  ++calls;
  const uint64_t least_wait = key.empty() ? kLeastWaitWithoutKey : kLeastWaitWithKey;
  bool known = false;
  for (List& list : lists) {
    if (list.numbers.front() == slots.front().parameter) {
      list.gap = calls - std::exchange(list.last_call, calls);
      if (std::exchange(list.revision, revision) != revision) list.gap = 0;
      known = true;
    } else if (calls - list.last_call == std::max(least_wait, 2 * list.gap)) {
      overdue.insert(overdue.end(), list.numbers.begin(), list.numbers.end());
    }
  }
  if (known) return;
  List& added = lists.emplace_back(List{{}, revision, calls});
  for (const Slot& slot : slots) added.numbers.push_back(slot.parameter);
}

}  // namespace atomo::detail
