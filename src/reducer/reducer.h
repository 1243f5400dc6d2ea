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
#include "reducer/ledger.h"

namespace atomo {

/// Where a parameter's gradient lies in a bucket.
struct Slot {
  uint32_t parameter;
  ptrdiff_t offset;  ///< In bytes.

  bool operator==(const Slot&) const = default;
};

struct ReducerOptions {
  uint64_t seed = 0;
  /// Ranks always compare their plans when a bucket is new. Callers whose ranks might pass
  /// different, known buckets set this, at the price of one small exchange and a host wait a call.
  bool compare_every_call = false;
};

/// Sums buckets of gradients over the ranks, compressed. All ranks make the same calls in the same
/// order, and end with the same bits. One thread at a time uses a reducer. A bucket that it has
/// seen before costs no allocation.
class Reducer {
 public:
  Reducer(Ledger& ledger, std::shared_ptr<Engine> engine, std::shared_ptr<Transport> transport,
          ReducerOptions options);
  ~Reducer();

  int rank() const { return link_.rank(); }
  int size() const { return link_.size(); }

  /// `input` and `output` have the same layout, and may be the same memory.
  void all_reduce(std::span<const Slot> slots, const std::byte* input, std::byte* output,
                  const Combine& combine);
  /// `input` holds one shard for each rank, end to end. The parameter's shape is a shard's.
  void reduce_scatter(uint32_t parameter, const std::byte* input, std::byte* output,
                      const Combine& combine);
  /// `output` gets every rank's estimate, end to end.
  void all_gather(uint32_t parameter, const std::byte* input, std::byte* output);

  // The two halves of a step under a dedicated parameter server, which is rank 0.

  /// The server's `data` becomes the mean of the others', which stay as they are.
  void collect(std::span<const Slot> slots, std::byte* data);
  /// Copies the server's bytes to the others, exact.
  void broadcast(std::byte* data, size_t num_bytes);

 private:
  using Clock = std::chrono::steady_clock;
  using Operation = std::pair<Collective, bool>;  ///< And whether it takes a mean.
  struct Plan;

  void attempt(const char* name, FunctionRef<void()> action);
  void run(Collective collective, std::span<const Slot> slots, Step step);
  Plan& plan_for(Collective collective, std::span<const Slot> slots, const Combine& combine);
  void build(Plan& plan, std::span<const Slot> slots);
  void count(const Plan& plan);

  Ledger& ledger_;
  std::shared_ptr<Engine> engine_;
  std::shared_ptr<Transport> transport_;
  ReducerOptions options_;
  Link link_;
  Pipeline pipeline_;
  /// By parameter and operation: the plan of the last bucket that held it. A stale plan goes with
  /// its last member.
  std::vector<std::map<Operation, std::shared_ptr<Plan>>> plans_;
  std::vector<uint64_t> payload_bytes_;  ///< By parameter, while a step is counted.
  Lane broadcast_lane_;
  std::optional<Clock::time_point> idle_since_;
  std::string failure_;
};

}  // namespace atomo
