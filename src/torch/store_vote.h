#pragma once

#include <chrono>
#include <string>
#include <torch/csrc/distributed/c10d/Store.hpp>

namespace atomo::adapter {

/// Finds whether all ranks want a change at the same call, at no cost to a rank that does not.
///
/// Those that want it meet in a store, and wait a while for the rest. One write settles each round,
/// so all who took part see one outcome. After a lost round, more and more calls pass without any.
class StoreVote {
 public:
  /// The `size` ranks have the store to themselves.
  StoreVote(c10::intrusive_ptr<c10d::Store> store, int size, std::chrono::milliseconds patience);

  /// Returns true, on every rank, if all come with this `call`. Calls are numbered upwards.
  bool passes(uint64_t call);

 private:
  std::string outcome_of_round(uint64_t call);

  c10::intrusive_ptr<c10d::Store> store_;
  int size_;
  std::chrono::milliseconds patience_;
  int round_ = 0;
  uint64_t first_call_of_round_ = 0;
};

}  // namespace atomo::adapter
