#pragma once

#include <algorithm>
#include <chrono>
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
#include "core/worker.h"
#include "transport/transport.h"

namespace atomo {

/// Holds the buffers of one transfer in flight. Rounds take turns with a few of these, so memory
/// does not grow with the model.
struct Lane {
  void clear_slices() {
    std::ranges::fill(sends, Slice());
    std::ranges::fill(receives, Slice());
  }

  int channel = 0;  ///< This counts from the first channel of the track in use.
  Buffer first;
  Buffer second;
  std::vector<Slice> sends;
  std::vector<Slice> receives;

  bool is_bounded = false;  ///< The sizes in `receives` are rooms, until the transfer has ended.
  std::optional<uint64_t> host_bytes = std::nullopt;
  /// Holds this rank's sums while they travel: coded in a fused scatter, or exact within a host.
  Buffer sums = {};

  // Only two-level rounds use the members below.
  struct Dense {
    Buffer sent;
    Buffer received;
    Buffer host_sums;  ///< Holds this rank's share of its host's sum.
    Buffer totals;     ///< Holds sums over all hosts, while they are coded again.
  };
  Dense* dense = nullptr;  ///< These are large, so all lanes share them.
};

/// Moves a slice of host memory down to `to`, and returns its new end. That closes the gaps which a
/// bounded exchange leaves. After any other, the slice is there already.
std::byte* move_down(Slice& slice, std::byte* to);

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
  /// Returns whether calls may overlap, each on a track of its own. That is so on a long link,
  /// and between hosts of one rank each.
  bool has_tracks() const { return tracks_ != nullptr; }
  /// Moves to the next track. All ranks do this at the start of every call.
  void begin_call();
  /// Waits as `this_job::wait_for_earlier` does, and until the link has room for this call. Then it
  /// is on the caller's track again.
  void wait_for_earlier_calls(this_job::Milestone milestone);
  Lane make_lane(int channel) const;

  void encode(FunctionRef<void()> work);
  void decode(Batch& batch, const Payloads& payloads, const Combine& combine, std::byte* base);

  /// Starts moving the lane's slices, this rank's own among them.
  /// `host_bytes` is what this rank's whole host receives from others. By default, each of its
  /// ranks is taken to receive as much as this one.
  void start_exchange(Lane& lane, std::optional<uint64_t> host_bytes = std::nullopt);
  void start_all_gather(Lane& lane, std::byte* buffer, size_t bytes_each);
  void wait(Lane& lane);

  /// Tells each peer the size of its slice in `lane.sends`, and learns the sizes in
  /// `lane.receives`. Like `gather_text`, this blocks the host.
  void share_sizes(Lane& lane);
  /// Prepares an exchange whose sizes vary, given the most that may come in `lane.receives`. Where
  /// it can, the sizes travel with the payloads and `wait` sets them. Otherwise they are shared
  /// now. `most_bytes` bounds every rank's slices, and is the same on all ranks.
  void vary_sizes(Lane& lane, size_t most_bytes);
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
  using Clock = std::chrono::steady_clock;

  /// Holds what a track needs to swap a few bytes.
  struct Control {
    Lane lane;
    std::vector<uint64_t> numbers;
  };

  void add_control();
  int channel_of(const Lane& lane) const { return track_ * Transport::kChannels + lane.channel; }
  void count_bytes_received(const Lane& lane);
  void timed(const char* name, double& seconds, FunctionRef<void()> work);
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
  Tracks* tracks_ = nullptr;
  uint64_t calls_ = 0;
  int track_ = 0;
  std::vector<Control> controls_;  ///< There is one for each track.
  Totals totals_;
  std::unique_ptr<Stopwatch> stopwatch_;
  Clock::time_point counted_until_;
  int open_stages_ = 0;
};

}  // namespace atomo
