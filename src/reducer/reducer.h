#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "collective/schedule.h"
#include "core/function_ref.h"
#include "reducer/parameter_table.h"
#include "reducer/residuals.h"
#include "reducer/slot.h"
#include "reducer/steps.h"
#include "reducer/tuner.h"

namespace atomo {

struct ReducerOptions {
  uint64_t seed = 0;
  /// Ranks always compare their plans when a bucket is new. Callers whose ranks might pass
  /// different, known buckets set this, at the price of one small exchange and a host wait a call.
  bool compare_every_call = false;
  /// Samples each layer's coding error in one step of 64, for `read_errors`.
  bool measure_variance = false;
  /// Parameters' names are compared too, for callers whose ranks choose what goes in a bucket.
  bool compare_names = false;
  /// As for FeedbackStep.
  const float* loss_scale = nullptr;
  Tracer tracer = nullptr;
};

/// Sums buckets of gradients over the ranks, compressed. All ranks make the same calls in the same
/// order, and end with the same bits. One thread at a time uses a reducer. A bucket that it has
/// seen before costs no allocation.
///
/// A call on which the ranks disagree leaves no trace, if they compare every call.
class Reducer {
 public:
  Reducer(ParameterTable& table, std::shared_ptr<Engine> engine,
          std::shared_ptr<Transport> transport, ReducerOptions options);
  ~Reducer();

  int rank() const { return link_.rank(); }
  int size() const { return link_.size(); }
  void reseed(uint64_t seed) { options_.seed = seed; }

  /// `input` and `output` have the same layout, and may be the same memory.
  void all_reduce(std::span<const Slot> slots, const std::byte* input, std::byte* output,
                  const Combine& combine);
  /// `input` holds one shard for each rank, end to end. The parameter's shape is a shard's.
  void reduce_scatter(uint32_t parameter, const std::byte* input, std::byte* output,
                      const Combine& combine);
  /// The same for several layers. Each rank's part of `input` is laid out as `output` is, in
  /// `shard_bytes`.
  void reduce_scatter(std::span<const Slot> slots, size_t shard_bytes, const std::byte* input,
                      std::byte* output, const Combine& combine);
  /// `output` gets every rank's estimate, end to end.
  void all_gather(uint32_t parameter, const std::byte* input, std::byte* output);

  // The two halves of a step under a dedicated parameter server, which is rank 0.

  /// The server's `data` becomes the mean of the others', which stay as they are.
  void collect(std::span<const Slot> slots, std::byte* data);
  /// Copies the server's bytes to the others, exact.
  void broadcast(std::byte* data, size_t num_bytes);

  /// As require_same_facts, if the ranks compare every call. A caller that makes one call of its
  /// own into several of these, or none, begins with this.
  void compare(const char* operation, std::span<const int64_t> facts,
               FunctionRef<std::string()> describe);

  /// Gives the parameter table any coding errors that have been sampled since. On a GPU, it waits
  /// for them.
  void read_errors();
  /// Ends the step, and copies the residual out. Null if the parameter has none.
  std::shared_ptr<const SavedResidual> save_residual(uint32_t parameter);

 private:
  using Clock = std::chrono::steady_clock;
  using Operation = std::pair<Collective, bool>;  ///< And whether it takes a mean.
  struct Plan;

  void attempt(const char* name, FunctionRef<void()> action);
  void run(Collective collective, std::span<const Slot> slots, Step step, size_t shard_bytes = 0);
  void join_step(std::span<const Slot> slots);
  bool holds_a_gradient(std::span<const Slot> slots) const;
  std::string describe(Operation operation, std::span<const Slot> slots) const;
  /// And whether its schedule still serves.
  std::pair<std::shared_ptr<Plan>, bool> agree_on_plan(Operation operation,
                                                       std::span<const Slot> slots,
                                                       size_t shard_bytes);
  void build(Plan& plan, std::span<const Slot> slots, const Combine& combine);
  void count(const Plan& plan);

  ParameterTable& table_;
  std::shared_ptr<Engine> engine_;
  std::shared_ptr<Transport> transport_;
  ReducerOptions options_;
  Link link_;
  Pipeline pipeline_;
  Residuals residuals_;
  FeedbackStep feedback_step_;
  Tuner tuner_;
  /// By parameter and operation: the plan of the last bucket that held it. A stale plan goes with
  /// its last member.
  std::vector<std::map<Operation, std::shared_ptr<Plan>>> plans_;
  std::vector<uint64_t> payload_bytes_;  ///< By parameter, while a step is counted.
  std::vector<CodingError> errors_;      ///< By parameter, while they are read.
  std::vector<std::shared_ptr<Plan>> unread_;
  Steps tuner_steps_;
  Steps feedback_steps_;  ///< Of gradients alone: a metric neither ends a step nor undoes one.
  Lane broadcast_lane_;
  std::optional<Clock::time_point> idle_since_;
  std::string failure_;
};

}  // namespace atomo
