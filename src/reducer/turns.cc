#include "reducer/turns.h"

#include <algorithm>
#include <utility>

namespace atomo {
namespace {

constexpr uint64_t kLeastWaitWithKey = 8;
// Without a key, all the buckets of all models take turns.
constexpr uint64_t kLeastWaitWithoutKey = 256;
// While nothing comes twice, a long first step looks just like a shape that changes at every call.
// A model may have hundreds of buckets, but few shapes of tensor before one of them repeats.
constexpr uint64_t kLongestFirstStepOfLists = 256;
constexpr uint64_t kLongestFirstStepOfTensors = 12;

}  // namespace

void Turns::take(const std::string& key, Role role, std::span<const Slot> slots,
                 std::vector<uint32_t>& overdue) {
  auto& [calls, last_repeated, lists] = keys_[key];
  ++calls;
  auto own = std::ranges::find(lists, slots.front().parameter,
                               [](const List& list) { return list.numbers.front(); });
  if (own == lists.end()) {
    own = lists.emplace(own);
  } else if (own->revision == revision_of(*own)) {
    own->longest_gap = std::max(own->longest_gap, calls - own->last_call);
    last_repeated = std::max(last_repeated, own->last_call);
  } else {
    own->longest_gap = 0;
  }
  own->numbers.resize(slots.size());
  std::ranges::transform(slots, own->numbers.begin(), &Slot::parameter);
  own->last_call = calls;
  own->freed = false;
  own->revision = revision_of(*own);

  const uint64_t least_wait = key.empty() ? kLeastWaitWithoutKey : kLeastWaitWithKey;
  const uint64_t first_step =
      role == Role::kListed ? kLongestFirstStepOfLists : kLongestFirstStepOfTensors;
  for (List& list : lists) {
    const uint64_t away = calls - list.last_call;
    if (list.freed || away < std::max(least_wait, 2 * list.longest_gap)) continue;
    // A list has missed its turn if another has come twice since.
    if (last_repeated < list.last_call && away < first_step) continue;
    list.freed = true;
    overdue.insert(overdue.end(), list.numbers.begin(), list.numbers.end());
  }
}

Turns::Keys Turns::save() const {
  Keys saved = keys_;
  for (auto& [name, key] : saved) {
    std::erase_if(key.lists, [&](const List& list) { return list.revision != revision_of(list); });
  }
  return saved;
}

void Turns::restore(Keys keys) {
  keys_ = std::move(keys);
  for (auto& [name, key] : keys_) {
    for (List& list : key.lists) list.revision = revision_of(list);
  }
}

}  // namespace atomo
