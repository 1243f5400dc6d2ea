#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <memory>
#include <set>
#include <thread>

#include "atomo/error.h"
#include "core/worker.h"
#include "transport/transport.h"

namespace atomo::test {

/// Each wait takes `delay`. It counts what is in flight at once.
class LongLink final : public Transport, private Tracks {
 public:
  explicit LongLink(std::shared_ptr<Transport> inner) : inner_(std::move(inner)) {}

  int rank() const override { return inner_->rank(); }
  int size() const override { return inner_->size(); }
  Tracks* open_tracks() override {
    tracks_ = offers_tracks ? inner_->open_tracks() : nullptr;
    delay = later_delay;  // The link has been found long by now.
    return tracks_ != nullptr ? this : nullptr;
  }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    note_start(channel);
    inner_->start_exchange(channel, sends, receives);
  }
  void wait(int channel) override {
    if (sound_waits-- == 0) throw CommunicationError("planted");
    this_job::while_blocked([wait = delay] { std::this_thread::sleep_for(wait); });
    in_flight_.erase(channel);
    inner_->wait(channel);
  }
  void abandon() noexcept override { inner_->abandon(); }

  std::chrono::microseconds delay = std::chrono::milliseconds(3);
  std::chrono::microseconds later_delay = {};
  bool offers_tracks = true;
  int sound_waits = -1;
  int swaps = 0;  // Counts the exchanges that carry no payload.
  size_t most_in_flight = 0;
  size_t most_tracks = 0;

 private:
  void start_bounded_exchange(int channel, std::span<const Slice> sends,
                              std::span<Slice> receives) override {
    note_start(channel);
    tracks_->start_bounded_exchange(channel, sends, receives);
  }

  void note_start(int channel) {
    EXPECT_TRUE(in_flight_.insert(channel).second) << "channel " << channel << " is busy";
    swaps += channel % kChannels == kChannels - 1 ? 1 : 0;
    std::set<int> tracks;
    for (const int busy : in_flight_) tracks.insert(busy / kChannels);
    most_in_flight = std::max(most_in_flight, in_flight_.size());
    most_tracks = std::max(most_tracks, tracks.size());
  }

  std::shared_ptr<Transport> inner_;
  Tracks* tracks_ = nullptr;
  std::set<int> in_flight_;
};

}  // namespace atomo::test
