#pragma once

#include <set>
#include <vector>

#include "atomo/communicator.h"
#include "reducer/reducer.h"
#include "reducer/turns.h"
#include "reducer/unnamed_tensors.h"

namespace atomo::detail {

enum class Kind { kAllReduce, kAllGather, kReduceScatter, kReduceToServer, kBroadcast };

/// A call as the caller made it.
struct Arguments {
  Kind kind;
  Op op;
  bool is_list;
  Communicator::Layers inputs;
  Communicator::Layers outputs;
};

/// A call that has been checked, and no longer refers to the caller's Tensor objects.
struct Task {
  struct Item {
    const std::byte* input;
    std::byte* output;
    size_t output_bytes;
    size_t input_bytes;
  };

  void run(Reducer& reducer, Engine& engine) const;
  /// Returns whether `run` makes just one call of the reducer, which may overlap with others.
  bool may_overlap() const;
  bool shares_memory_with(const Task& other) const;

  Kind kind = Kind::kAllReduce;
  bool begins_step = false;
  Combine combine;
  std::vector<Item> items;
  /// There is one for each item. Offsets count from `origin`'s output.
  std::vector<Slot> slots;
  Item origin = {};
  /// Lists each tensor's dtype, number of dimensions and sizes, end to end.
  std::vector<int64_t> outline;
  std::vector<uint32_t> overdue;  ///< The residuals of these numbers are freed first.
};

/// Checks calls and numbers their tensors.
class Planner {
 public:
  /// Each list of tensors has numbers of its own, under a hash of its key, method and shapes.
  using Lists = std::vector<std::pair<uint64_t, UnnamedTensors>>;

  Planner(ParameterTable& table, int ranks, Method method)
      : table_(table), ranks_(ranks), method_(std::move(method)), turns_(table) {}

  const Method& method() const { return method_; }
  void set_method(Method method) { method_ = std::move(method); }
  const std::string& key() const { return key_; }
  void set_key(std::string key) { key_ = std::move(key); }
  void end_step() { step_ended_ = true; }
  Lists& lists() { return unnamed_by_list_; }
  Turns& turns() { return turns_; }
  /// Lists that were saved under one of the `earlier` methods go on under `present`.
  void carry_over(std::vector<Method> earlier, const Method& present);
  const std::vector<Method>& earlier_methods() const { return earlier_; }
  /// Overwrites `task`, in the memory that it has.
  void plan(const Arguments& call, Task& task);

 private:
  struct Extent {
    uintptr_t begin;
    uintptr_t end;
    size_t layer;
    bool written;
  };

  void check(const Arguments& call);
  uint64_t hash_of(const Arguments& call, const Method& method) const;
  /// Returns the methods whose saved lists a call by the present method may take over.
  std::span<const Method> predecessors() const;
  UnnamedTensors& unnamed_for(const Arguments& call);

  ParameterTable& table_;
  int ranks_;
  Method method_;
  bool step_ended_ = false;
  std::string key_;
  Lists unnamed_by_list_;
  std::vector<Extent> extents_;
  Turns turns_;
  std::vector<Method> earlier_;
  Method successor_;
  /// These lists have been restored, and no call has used them since.
  std::set<uint64_t> awaiting_use_;
};

}  // namespace atomo::detail
