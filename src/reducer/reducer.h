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
#include "reducer/carry.h"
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
  /// Each layer's coding error is sampled in one step of 64, for `read_errors`.
  bool measure_variance = false;
  /// Parameters' names are compared too, for callers whose ranks choose what goes in a bucket.
  bool compare_names = false;
  /// This is null, or a number in the engine's memory by which gradients arrive multiplied.
  const float* loss_scale = nullptr;
  Tracer tracer = nullptr;
  /// The ranks swap their `host_report`s in the first call. If this is empty, all are on one host.
  std::string host_report = {};
  /// Every tensor travels exact, whatever its method, as the stage within a host does under hybrid
  /// sharding.
  bool sends_exact = false;
  /// The ranks also time their link when they swap their reports. All set this alike.
  bool times_link = false;
};

/// Sums buckets of gradients over the ranks, compressed. All ranks make the same calls in the same
/// order, and end with the same bits. One thread at a time uses a reducer. A bucket that it has
/// seen before costs no allocation.
///
/// A call on which the ranks disagree leaves no trace, if they compare every call.
///
/// Each call is queued on the engine's stream in use. Calls on different streams may overlap, so
/// the caller orders those whose tensors do. A bucket is planned again whenever it changes its
/// stream.
///
/// If the link has tracks, a worker's job that allows overlap lets the next job's call begin while
/// its own payloads travel. The results are those of one call after another.
class Reducer {
 public:
  Reducer(ParameterTable& table, std::shared_ptr<Engine> engine,
          std::shared_ptr<Transport> transport, ReducerOptions options);
  ~Reducer();

  int rank() const { return link_.rank(); }
  int size() const { return link_.size(); }
  Engine& engine() const { return *engine_; }
  void reseed(uint64_t seed) { options_.seed = seed; }
  /// Says that the next gradient belongs to another step, so that an overflow in either does not
  /// undo the residuals of both. Without this call, a step ends when a parameter comes again.
  void end_step() { step_ended_ = true; }
  /// Frees a parameter's plans and residuals. It ends the step, if the parameter has come in that.
  void forget(uint32_t parameter);

  /// `input` and `output` have the same layout, and may be the same memory.
  void all_reduce(std::span<const Slot> slots, const std::byte* input, std::byte* output,
                  const Combine& combine);
  /// `input` holds one shard for each rank, end to end. The parameter's shape is a shard's.
  void reduce_scatter(uint32_t parameter, const std::byte* input, std::byte* output,
                      const Combine& combine);
  /// Reduces and scatters several layers. Each rank's part of `input` is laid out as `output` is,
  /// in `shard_bytes`.
  void reduce_scatter(std::span<const Slot> slots, size_t shard_bytes, const std::byte* input,
                      std::byte* output, const Combine& combine);
  /// `output` gets every rank's estimate, end to end.
  void all_gather(uint32_t parameter, const std::byte* input, std::byte* output);

  /// Gathers bytes of a size that differs between ranks, exact, and blocks the host meanwhile.
  /// `place` returns the engine's memory for so many bytes from a rank.
  void gather_bytes(Slice own, FunctionRef<std::byte*(int rank, size_t num_bytes)> place);
  /// Gathers as many bytes from each rank into `all`, exact, and does not block a GPU's host.
  void gather_equal(Slice own, std::byte* all);

  // The next two calls are the halves of a step under a dedicated parameter server, which is rank
  // 0.

  /// The server's `data` becomes the mean of the others', which stay as they are.
  void collect(std::span<const Slot> slots, std::byte* data);
  /// Copies the server's bytes to the others, exact.
  void broadcast(std::byte* data, size_t num_bytes);

  /// Throws Disagreement unless all ranks have the same facts, if they compare every call. A caller
  /// that makes one call of its own into several of these, or none, begins with this.
  void compare(const char* operation, std::span<const int64_t> facts,
               FunctionRef<std::string()> describe);

  /// Gives the parameter table any coding errors that have been sampled since. On a GPU, it waits
  /// for them.
  void read_errors();
  /// Waits for a GPU's queued work, and gives the parameter table the time that it took.
  void read_times();
  /// Ends the step, and copies the residual out. Returns null if the parameter has none.
  std::shared_ptr<const SavedResidual> save_residual(uint32_t parameter);
  /// Ends the step, and copies out every residual of every operation.
  Residuals::Saved save_residuals();
  /// Only a reducer that has not run yet may be given these.
  void restore_residuals(Residuals::Saved saved) { residuals_.restore_all(std::move(saved)); }

 private:
  using Clock = std::chrono::steady_clock;
  using Operation = std::pair<Collective, bool>;  ///< The flag is set for a mean.
  struct Plan;

  void attempt(const char* name, FunctionRef<void()> action);
  void run(Collective collective, std::span<const Slot> slots, Step step, size_t shard_bytes = 0);
  void join_step(std::span<const Slot> slots);
  bool holds_a_gradient(std::span<const Slot> slots) const;
  std::string describe(Operation operation, std::span<const Slot> slots) const;
  /// Waits for calls that overlap with this one, and throws if one has failed.
  void wait_for_earlier(this_job::Milestone milestone);
  /// Returns the bucket's plan or null, and false if its schedule must be built again.
  std::pair<std::shared_ptr<Plan>, bool> find_plan(Operation operation, std::span<const Slot> slots,
                                                   size_t shard_bytes);
  /// Waits until earlier calls have sent all. Returns true if the ranks have compared the call
  /// meanwhile.
  bool line_up(Operation operation, std::span<const Slot> slots, size_t shard_bytes);
  void execute(Plan& plan, Step step);
  bool lies_in_a_later_shard(const Step& step, size_t shard_bytes) const;
  /// Runs a reduce-scatter that writes its output only once it has read all of its input.
  void execute_apart(Plan& plan, Step step);
  Schedule schedule_for(const Plan& plan);
  void build(Plan& plan, std::span<const Slot> slots, const Combine& combine);
  void attach_residual(const Plan& plan, const Slot& slot, const Combine& combine, Route& route);
  /// Adds `carry_` to the step's input. Returns the memory of a copy, if it had to make one.
  std::shared_ptr<std::byte> apply_carry(const Plan& plan, Step& step);
  void find_hosts();
  /// Returns the seconds that a byte takes, or 0 if there is too little to compress to tell.
  double time_link();
  void count(const Plan& plan, const Schedule& schedule);

  ParameterTable& table_;
  std::shared_ptr<Engine> engine_;
  std::shared_ptr<Transport> transport_;
  ReducerOptions options_;
  Link link_;
  Pipeline pipeline_;
  Residuals residuals_;
  Carry carry_;
  FeedbackStep feedback_step_;
  Tuner tuner_;
  /// Holds, for each parameter and operation, the plan of the last bucket that held it. A stale
  /// plan is freed with its last member.
  std::vector<std::map<Operation, std::shared_ptr<Plan>>> plans_;
  std::vector<int> calls_in_flight_;     ///< Counts them by parameter.
  std::vector<uint64_t> payload_bytes_;  ///< Sums by parameter while a step is counted.
  std::vector<CodingError> errors_;      ///< Sums by parameter while errors are read.
  std::vector<std::shared_ptr<Plan>> unread_;
  Steps tuner_steps_;
  Steps feedback_steps_;  ///< Sees only gradients, so that a metric neither ends nor undoes a step.
  bool step_ended_ = false;
  bool has_auto_ = false;
  Lane broadcast_lane_;
  Lane gather_lane_;
  Buffer output_apart_;
  Lane probe_lane_;  ///< A transfer that has failed may still point into it.
  uint64_t calls_ = 0;
  std::optional<Clock::time_point> idle_since_;
  std::string failure_;
};

}  // namespace atomo
