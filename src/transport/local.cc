#include "transport/local.h"

#include <algorithm>
#include <array>
#include <condition_variable>
#include <cstring>
#include <mutex>
#include <optional>

#include "core/text.h"

namespace atomo {
namespace {

// One rank's side of one operation.
struct Posting {
  uint64_t sequence = 0;  // Counts this rank's operations from 1.
  std::vector<Slice> sends;
  std::vector<Slice> receives;
  int unmet = 0;  // Peers that have yet to post theirs.
};

struct End {
  std::array<Posting, Transport::kChannels> postings;
  std::condition_variable changed;
  uint64_t started = 0;
  bool gone = false;
};

// Whichever of two ranks posts second moves the bytes between them, in both directions.
struct Hub {
  explicit Hub(int size) : ends(size) {}

  std::mutex mutex;
  std::vector<End> ends;
  std::optional<int> first_gone;
};

class LocalTransport final : public Transport {
 public:
  LocalTransport(std::shared_ptr<Hub> hub, int rank, std::chrono::milliseconds timeout)
      : hub_(std::move(hub)), rank_(rank), timeout_(timeout) {}
  ~LocalTransport() override { abandon(); }

  int rank() const override { return rank_; }
  int size() const override { return static_cast<int>(hub_->ends.size()); }

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    const std::lock_guard lock(hub_->mutex);
    End& end = hub_->ends[rank_];
    Posting& own = end.postings[channel];
    own.sends.assign(sends.begin(), sends.end());
    own.receives.assign(receives.begin(), receives.end());
    own.sequence = ++end.started;  // Peers may use it from here on, so nothing below allocates.
    own.unmet = size() - 1;
    for (int peer = 0; peer < size(); ++peer) {
      End& other = hub_->ends[peer];
      if (peer == rank_ || other.gone || other.started < own.sequence) continue;
      Posting& theirs = *std::find_if(other.postings.begin(), other.postings.end(),
                                      [&](const Posting& p) { return p.sequence == own.sequence; });
      move(own.sends[peer], theirs.receives[rank_]);
      move(theirs.sends[rank_], own.receives[peer]);
      --own.unmet;
      if (--theirs.unmet == 0) other.changed.notify_one();
    }
  }

  void wait(int channel) override {
    std::unique_lock lock(hub_->mutex);
    End& end = hub_->ends[rank_];
    const Posting& own = end.postings[channel];
    end.changed.wait_for(lock, timeout_, [&] { return own.unmet == 0 || hub_->first_gone; });
    if (own.unmet == 0) return;
    throw CommunicationError(
        hub_->first_gone ? concat("rank ", *hub_->first_gone, " has left the group")
                         : concat("a rank did not answer within ", timeout_.count(), " ms"));
  }

  void abandon() noexcept override {
    const std::lock_guard lock(hub_->mutex);
    hub_->ends[rank_].gone = true;
    if (!hub_->first_gone) hub_->first_gone = rank_;
    for (End& end : hub_->ends) end.changed.notify_one();
  }

 private:
  static void move(Slice from, Slice to) {
    if (from.num_bytes != to.num_bytes) {
      throw CommunicationError(
          concat("a rank sent ", from.num_bytes, " bytes where ", to.num_bytes, " were expected"));
    }
    if (to.num_bytes > 0) std::memcpy(to.data, from.data, to.num_bytes);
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
