// A link may touch a transfer's memory until it is abandoned, so a failure must free none before.
#include <map>

#include "support/job.h"

namespace atomo::test {
namespace {

// `auto` then finds its first probe of the link long enough.
struct SlowEvent final : TimingEvent {
  double seconds_since(const TimingEvent&) const override { return 1; }
};

// Keeps what is freed, so that no address comes twice.
class Graveyard final : public EngineWithRounds {
 public:
  using EngineWithRounds::EngineWithRounds;

  std::unique_ptr<TimingEvent> record_event() override { return std::make_unique<SlowEvent>(); }
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    std::shared_ptr<std::byte> memory = EngineWithRounds::allocate(num_bytes);
    return {memory.get(),
            [this, memory, num_bytes](std::byte*) { freed_.emplace_back(memory, num_bytes); }};
  }
  bool holds(const std::byte* address) const {
    return std::any_of(freed_.begin(), freed_.end(), [&](const auto& grave) {
      return address >= grave.first.get() && address < grave.first.get() + grave.second;
    });
  }

 private:
  std::vector<std::pair<std::shared_ptr<std::byte>, size_t>> freed_;
};

// Fails in one wait. The true link has finished by then, so a fault here does no harm.
class FailingLink final : public Transport {
 public:
  FailingLink(Transport& inner, const Graveyard& graveyard, int sound_waits)
      : inner_(inner), graveyard_(graveyard), sound_waits_(sound_waits) {}

  int rank() const override { return inner_.rank(); }
  int size() const override { return inner_.size(); }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    in_flight_[channel] = {sends[1 - rank()], receives[1 - rank()]};
    inner_.start_exchange(channel, sends, receives);
    inner_.wait(channel);
  }
  void wait(int channel) override {
    if (sound_waits_-- == 0) throw CommunicationError("planted");
    in_flight_.erase(channel);
  }
  void abandon() noexcept override {
    for (const auto& [channel, slices] : in_flight_) {
      for (const Slice& slice : slices) {
        EXPECT_FALSE(slice.num_bytes > 0 && graveyard_.holds(slice.data)) << "channel " << channel;
      }
    }
    in_flight_.clear();
  }

 private:
  Transport& inner_;
  const Graveyard& graveyard_;
  int sound_waits_;
  std::map<int, std::array<Slice, 2>> in_flight_;
};

// Returns whether the steps came to that wait.
bool fails_after(int sound_waits, const Layers& layers, int steps) {
  std::atomic<bool> failed = false;
  each_rank(2, [&](const Rank& rank) {
    const auto engine = std::make_shared<Graveyard>(rank.engine, 4096);
    Job job({engine, std::make_shared<FailingLink>(*rank.transport, *engine, sound_waits)}, layers);
    try {
      for (int step = 0; step < steps; ++step) job.step();
    } catch (const CommunicationError& error) {
      EXPECT_PRED_FORMAT2(testing::IsSubstring, "planted", error.what());
      failed = true;
    }
  });
  return failed;
}

int fail_in_each_wait(const Layers& layers, int steps) {
  int waits = 0;
  while (fails_after(waits, layers, steps)) ++waits;
  return waits;
}

TEST(InFlight, MemoryOutlivesAFailureInAnyWaitOfAnExchange) {
  for (const char* exchange : kExchanges) {
    EXPECT_GT(fail_in_each_wait(over(exchange, mixed_layers()), 1), 2) << exchange;
  }
}

TEST(InFlight, MemoryOutlivesAFailureWhileAutoTimesTheLink) {
  const Layers layers = {{"auto", {2000}}};
  EXPECT_GT(fail_in_each_wait(layers, 5), fail_in_each_wait(layers, 4) + 4);
}

}  // namespace
}  // namespace atomo::test
