#include "transport/staged.h"

#include <array>
#include <utility>
#include <vector>

namespace atomo {
namespace {

class StagedTransport final : public Transport {
 public:
  StagedTransport(std::shared_ptr<Transport> host, std::shared_ptr<Engine> engine,
                  std::function<std::shared_ptr<std::byte>(size_t)> allocate_pinned)
      : engine_(std::move(engine)),
        allocate_pinned_(std::move(allocate_pinned)),
        host_(std::move(host)) {}

  int rank() const override { return host_->rank(); }
  int size() const override { return host_->size(); }

  void start_exchange(int index, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    Channel& channel = channels_.at(index);
    channel.targets.assign(receives.begin(), receives.end());
    channel.sends.assign(size(), {});
    channel.receives.assign(size(), {});
    // An all-gather sends every peer the same slice, which is copied out only once.
    const int first = rank() == 0 ? 1 : 0;
    const auto repeats = [&](int peer) {
      return peer > first && sends[peer].data == sends[first].data &&
             sends[peer].num_bytes == sends[first].num_bytes;
    };
    size_t total = 0;
    for (int peer = 0; peer < size(); ++peer) {
      if (peer == rank()) continue;
      total += receives[peer].num_bytes + (repeats(peer) ? 0 : sends[peer].num_bytes);
    }
    if (total > channel.pinned_bytes) {
      channel.pinned = allocate_pinned_(total);
      channel.pinned_bytes = total;
    }
    std::byte* next = channel.pinned.get();
    const auto take = [&](size_t num_bytes) -> Slice {
      return {std::exchange(next, next + num_bytes), num_bytes};
    };
    for (int peer = 0; peer < size(); ++peer) {
      if (peer == rank()) continue;
      channel.receives[peer] = take(receives[peer].num_bytes);
      channel.sends[peer] = repeats(peer) ? channel.sends[first] : take(sends[peer].num_bytes);
      if (!repeats(peer)) copy(channel.sends[peer].data, sends[peer], Engine::Direction::kToHost);
    }
    host_->start_exchange(index, channel.sends, channel.receives);
  }

  void wait(int index) override {
    host_->wait(index);
    Channel& channel = channels_.at(index);
    for (size_t peer = 0; peer < channel.receives.size(); ++peer) {
      copy(channel.targets[peer].data, channel.receives[peer], Engine::Direction::kFromHost);
    }
    channel.receives.clear();
  }

  void abandon() noexcept override { host_->abandon(); }

 private:
  struct Channel {
    std::shared_ptr<std::byte> pinned;
    size_t pinned_bytes = 0;
    std::vector<Slice> sends;     // These lie in `pinned`, by peer.
    std::vector<Slice> receives;  // So do these.
    std::vector<Slice> targets;   // The receives are copied here, on the device.
  };

  void copy(std::byte* to, Slice from, Engine::Direction direction) {
    engine_->copy(to, from.data, from.num_bytes, direction);
  }

  std::shared_ptr<Engine> engine_;
  std::function<std::shared_ptr<std::byte>(size_t)> allocate_pinned_;
  std::array<Channel, kChannels> channels_;
  std::shared_ptr<Transport> host_;  // It goes first, as its transfers point into the channels.
};

}  // namespace

std::shared_ptr<Transport> make_staged_transport(
    std::shared_ptr<Transport> host, std::shared_ptr<Engine> engine,
    std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate_pinned) {
  return std::make_shared<StagedTransport>(std::move(host), std::move(engine),
                                           std::move(allocate_pinned));
}

}  // namespace atomo
