#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "atomo/stats.h"
#include "codec/encoder.h"
#include "collective/hosts.h"
#include "core/function_ref.h"
#include "transport/transport.h"

namespace atomo {

/// Holds the buffers of one transfer in flight. Rounds take turns with a few of these, so memory
/// does not grow with the model.
struct Lane {
  void clear_slices() {
    std::ranges::fill(sends, Slice());
    std::ranges::fill(receives, Slice());
  }

  int channel = 0;
  Buffer first;
  Buffer second;
  std::vector<Slice> sends;
  std::vector<Slice> receives;

  // Only two-level rounds use the members below.
  struct Dense {
    Buffer sent;
    Buffer received;
  };
  Buffer sums = {};                        ///< Holds this rank's share of its host's sum.
  std::shared_ptr<Dense> dense = nullptr;  ///< Lanes take turns with two of these, which are large.
};

/// Runs a stage of a step, such as "atomo::encode", where a profiler can see it.
using Tracer = void (*)(const char* name, FunctionRef<void()> stage);

/// Pairs an engine with a transport for the collectives, and counts every byte and second.
class Link {
 public:
  Link(Engine& engine, Transport& transport, Tracer tracer = nullptr);

  int rank() const { return rank_; }
  int size() const { return size_; }
  Engine& engine() { return engine_; }
  /// All ranks are on one host until `find_hosts`.
  const Hosts& hosts() const { return hosts_; }
  /// All ranks call this with their `host_report`. It blocks the host, and throws as Hosts does.
  void find_hosts(const std::string& report);
  /// Returns whether `find_hosts` met a round trip so long that much must be in flight to fill the
  /// link. All ranks agree on it.
  bool is_long() const { return is_long_; }
  Lane make_lane(int channel) const;

  void encode(FunctionRef<void()> work);
  void decode(Batch& batch, const Payloads& payloads, const Combine& combine, std::byte* base);

  /// Starts moving the lane's slices, this rank's own among them.
  /// `host_bytes` is what this rank's whole host receives from others. By default, each of its
  /// ranks is taken to receive as much as this one.
  void start_exchange(const Lane& lane, std::optional<uint64_t> host_bytes = std::nullopt);
  void start_all_gather(Lane& lane, std::byte* buffer, size_t bytes_each);
  void wait(const Lane& lane);

  /// Tells each peer the size of its slice in `lane.sends`, and learns the sizes in
  /// `lane.receives`. Like `gather_text`, this blocks the host.
  void share_sizes(Lane& lane);
  /// Lays the lane's receives, whose sizes are set, at equal distances in `buffer`.
  Payloads place_receives(Lane& lane, Buffer& buffer);
  /// Returns every rank's number. The result is valid until the link's next call.
  std::span<const uint64_t> gather_number(uint64_t own);
  std::vector<std::string> gather_text(const std::string& own);

  /// Waits until a GPU's queued work has been timed.
  void flush_times() { stopwatch_->flush(); }
  /// Returns what has been counted since the last call.
  Totals take_totals() { return std::exchange(totals_, {}); }

 private:
  void timed(const char* name, double& seconds, FunctionRef<void()> work) const;
  void exchange(FunctionRef<void()> work);
  uint64_t ranks_here() const { return hosts_.members(hosts_.of(rank_)).size(); }
  /// Sends `bytes_each` of `data` to each rank, and overwrites them with what that rank sent.
  void swap_with_peers(void* data, size_t bytes_each);

  Engine& engine_;
  Transport& transport_;
  Tracer tracer_;
  int rank_;
  int size_;
  Hosts hosts_;
  bool is_long_ = false;
  Lane control_;
  std::vector<uint64_t> numbers_;
  Totals totals_;
  std::unique_ptr<Stopwatch> stopwatch_;
};

}  // namespace atomo
