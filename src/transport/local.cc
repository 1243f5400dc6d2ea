#include "transport/local.h"

#include <algorithm>
#include <array>
#include <condition_variable>
#include <cstring>
#include <mutex>
#include <optional>

#include "core/text.h"
#include "core/worker.h"

namespace atomo {
namespace {

// One rank's side of one operation.
struct Posting {
  uint64_t sequence = 0;  // Counts this rank's operations on the track from 1.
  std::vector<Slice> sends;
  std::vector<Slice> receives;
  std::span<Slice> bounded;  // A bounded exchange reports its sizes here.
  int unmet = 0;             // Peers that have yet to post theirs.
};

struct Track {
  std::array<Posting, Transport::kChannels> postings;
  uint64_t started = 0;
};

struct End {
  std::array<Track, Tracks::kCount> tracks;
  std::condition_variable changed;
  bool gone = false;
};

// Whichever of two ranks posts second moves the bytes between them, in both directions.
struct Hub {
  explicit Hub(int size) : ends(size) {}

  std::mutex mutex;
  std::vector<End> ends;
  std::optional<int> first_gone;
};

class LocalTransport final : public Transport, private Tracks {
 public:
  LocalTransport(std::shared_ptr<Hub> hub, int rank, std::chrono::milliseconds timeout)
      : hub_(std::move(hub)), rank_(rank), timeout_(timeout) {}
  ~LocalTransport() override { abandon(); }

  int rank() const override { return rank_; }
  int size() const override { return static_cast<int>(hub_->ends.size()); }

  Tracks* open_tracks() override { return this; }

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    start(channel, sends, receives, {});
  }

  void wait(int channel) override {
    End& end = hub_->ends[rank_];
    const Posting& own = end.tracks.at(channel / kChannels).postings.at(channel % kChannels);
    this_job::while_blocked([&] {
      std::unique_lock lock(hub_->mutex);
      end.changed.wait_for(lock, timeout_, [&] { return own.unmet == 0 || hub_->first_gone; });
    });
    const std::lock_guard lock(hub_->mutex);
    if (own.unmet == 0 && !end.gone) return;
    throw CommunicationError(
        hub_->first_gone ? concat("rank ", *hub_->first_gone, " has left the group")
                         : concat("a rank did not answer within ", timeout_.count(), " ms"));
  }

  void abandon() noexcept override {
    const std::lock_guard lock(hub_->mutex);
    hub_->ends[rank_].gone = true;
    if (!hub_->first_gone) hub_->first_gone = rank_;
    for (End& end : hub_->ends) end.changed.notify_all();
  }

 private:
  void start_bounded_exchange(int channel, std::span<const Slice> sends,
                              std::span<Slice> receives) override {
    start(channel, sends, receives, receives);
  }

  void start(int channel, std::span<const Slice> sends, std::span<const Slice> receives,
             std::span<Slice> bounded) {
    const std::lock_guard lock(hub_->mutex);
    if (hub_->ends[rank_].gone) throw CommunicationError("this rank has left the group");
    Track& track = hub_->ends[rank_].tracks.at(channel / kChannels);
    Posting& own = track.postings.at(channel % kChannels);
    own.sends.assign(sends.begin(), sends.end());
    own.receives.assign(receives.begin(), receives.end());
    own.bounded = bounded;
    own.sequence = ++track.started;  // Peers may use it from here on, so nothing below allocates.
    own.unmet = size() - 1;
    for (int peer = 0; peer < size(); ++peer) {
      End& other = hub_->ends[peer];
      Track& of_peer = other.tracks.at(channel / kChannels);
      if (peer == rank_ || other.gone || of_peer.started < own.sequence) continue;
      Posting& theirs = *std::ranges::find(of_peer.postings, own.sequence, &Posting::sequence);
      move(own.sends[peer], theirs, rank_);
      move(theirs.sends[rank_], own, peer);
      --own.unmet;
      if (--theirs.unmet == 0) other.changed.notify_all();
    }
  }

  static void move(Slice from, Posting& receiver, int sender) {
    const Slice to = receiver.receives[sender];
    const bool bounded = !receiver.bounded.empty() && from.num_bytes > 0;
    if (bounded ? from.num_bytes > to.num_bytes : from.num_bytes != to.num_bytes) {
      throw CommunicationError(
          concat("a rank sent ", from.num_bytes, " bytes where ", to.num_bytes, " were expected"));
    }
    if (from.num_bytes > 0) std::memcpy(to.data, from.data, from.num_bytes);
    if (bounded) receiver.bounded[sender].num_bytes = from.num_bytes;
  }

  std::shared_ptr<Hub> hub_;
  int rank_;
  std::chrono::milliseconds timeout_;
};

}  // namespace

std::vector<std::unique_ptr<Transport>> make_local_transports(int size,
                                                              std::chrono::milliseconds timeout) {
  if (size < 1) refuse("a group has 1 rank or more, not ", size);
  const auto hub = std::make_shared<Hub>(size);
  std::vector<std::unique_ptr<Transport>> ends;
  ends.reserve(size);
  for (int rank = 0; rank < size; ++rank) {
    ends.push_back(std::make_unique<LocalTransport>(hub, rank, timeout));
  }
  return ends;
}

}  // namespace atomo
