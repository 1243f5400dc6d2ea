#include "torch/store_vote.h"

#include <algorithm>
#include <thread>

#include "core/text.h"

namespace atomo::adapter {
namespace {

constexpr const char* kVotePassed = "passed";  // A lost round holds the number of its call.

}  // namespace

StoreVote::StoreVote(c10::intrusive_ptr<c10d::Store> store, int size,
                     std::chrono::milliseconds patience)
    : store_(std::move(store)), size_(size), patience_(patience) {}

bool StoreVote::passes(uint64_t call) {
  while (call >= first_call_of_round_) {
    const std::string outcome = outcome_of_round(call);
    if (outcome == kVotePassed) return true;
    first_call_of_round_ = std::stoull(outcome) + (uint64_t{1} << std::min(3 * round_++, 60));
  }
  return false;
}

std::string StoreVote::outcome_of_round(uint64_t call) {
  using Clock = std::chrono::steady_clock;
  const std::string key = concat("round ", round_);
  if (store_->check({key})) return store_->get_to_str(key);
  if (store_->add(concat(key, " at call ", call), 1) == size_) {
    return store_->compareSet(key, "", kVotePassed);
  }
  // A store's own wait would log its timeout as an error.
  for (const Clock::time_point start = Clock::now(); Clock::now() - start < patience_;) {
    std::this_thread::sleep_for(std::chrono::microseconds(200) + (Clock::now() - start) / 16);
    if (store_->check({key})) break;
  }
  return store_->compareSet(key, "", std::to_string(call));
}

}  // namespace atomo::adapter
