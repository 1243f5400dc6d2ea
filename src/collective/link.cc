#include "collective/link.h"

#include <algorithm>
#include <cstring>

#include "core/ranks.h"

namespace atomo {

static_assert(Worker::kMostAtOnce <= Tracks::kCount, "Calls that overlap need a track each.");

std::byte* move_down(Slice& slice, std::byte* to) {
  if (slice.data != to && slice.num_bytes > 0) std::memmove(to, slice.data, slice.num_bytes);
  slice.data = to;
  return to + slice.num_bytes;
}

Link::Link(Engine& engine, Transport& transport, Tracer tracer)
    : engine_(engine),
      transport_(transport),
      tracer_(tracer),
      rank_(transport.rank()),
      size_(checked_ranks(transport.size())),
      hosts_(size_),
      stopwatch_(engine.make_stopwatch()) {
  add_control();
}

void Link::add_control() {
  controls_.push_back({make_lane(Transport::kChannels - 1), std::vector<uint64_t>(size_)});
}

Lane Link::make_lane(int channel) const {
  return {channel, {}, {}, std::vector<Slice>(size_), std::vector<Slice>(size_)};
}

void Link::find_hosts(const std::string& report) {
  hosts_ = Hosts(gather_text(report));
  if (hosts_.count() == 1) return;
  constexpr std::chrono::milliseconds kLongRoundTrip(4);
  // Two swaps take one round trip or two, by the transport. A busy core can only lengthen a trial.
  bool is_long = true;
  for (int trial = 0; trial < 2; ++trial) {
    const Clock::time_point start = Clock::now();
    gather_number(0);
    gather_number(0);
    is_long &= Clock::now() - start >= kLongRoundTrip;
  }
  is_long_ = std::ranges::min(gather_number(is_long ? 1 : 0)) == 1;
  // With two levels, a second call's buffers are large, and only a long link is worth them.
  if (!is_long_ && hosts_.has_two_levels()) return;
  Tracks* const tracks = transport_.open_tracks();
  if (std::ranges::min(gather_number(tracks != nullptr && !engine_.queues_work() ? 1 : 0)) == 0)
    return;
  while (controls_.size() < Tracks::kCount) add_control();
  tracks_ = tracks;
}

void Link::begin_call() {
  if (has_tracks()) track_ = static_cast<int>(calls_++ % Tracks::kCount);
}

void Link::wait_for_earlier_calls(this_job::Milestone milestone) {
  const int own = track_;
  // Two calls keep a short link busy, and each further one would only hold more buffers.
  if (!is_long_) this_job::wait_for_earlier(this_job::Milestone::kDone, 1);
  this_job::wait_for_earlier(milestone);
  track_ = own;
}

void Link::timed(const char* name, double& seconds, FunctionRef<void()> work) {
  const auto traced = [&] { tracer_ != nullptr ? tracer_(name, work) : work(); };
  if (!has_tracks()) return stopwatch_->time(seconds, traced);
  // Several calls may wait at once, and one may code meanwhile. Each moment counts only once.
  const auto lap = [&] {
    const Clock::time_point before = std::exchange(counted_until_, Clock::now());
    return std::chrono::duration<double>(counted_until_ - before).count();
  };
  const double gap = lap();
  if (open_stages_++ > 0) totals_.exchange_seconds += gap;
  traced();
  --open_stages_;
  seconds += lap();
}

void Link::encode(FunctionRef<void()> work) {
  timed("atomo::encode", totals_.encode_seconds, work);
}

void Link::exchange(FunctionRef<void()> work) {
  timed("atomo::exchange", totals_.exchange_seconds, work);
}

void Link::decode(Batch& batch, const Payloads& payloads, const Combine& combine, std::byte* base) {
  timed("atomo::decode", totals_.decode_seconds, [&] { batch.decode(payloads, combine, base); });
}

void Link::count_bytes_received(const Lane& lane) {
  uint64_t from_afar = 0;
  for (int peer = 0; peer < size_; ++peer) {
    if (peer != rank_) totals_.wire_bytes += lane.receives[peer].num_bytes;
    if (hosts_.of(peer) != hosts_.of(rank_)) from_afar += lane.receives[peer].num_bytes;
  }
  totals_.host_bytes += lane.host_bytes.value_or(ranks_here() * from_afar);
}

void Link::start_exchange(Lane& lane, std::optional<uint64_t> host_bytes) {
  lane.host_bytes = host_bytes;
  const Slice from = lane.sends[rank_];
  Slice& to = lane.receives[rank_];
  exchange([&] {
    if (lane.is_bounded) {
      to.num_bytes = from.num_bytes;
      tracks_->start_bounded_exchange(channel_of(lane), lane.sends, lane.receives);
    } else {
      count_bytes_received(lane);
      transport_.start_exchange(channel_of(lane), lane.sends, lane.receives);
    }
    if (from.data != to.data) {
      engine_.copy(to.data, from.data, to.num_bytes, Engine::Direction::kWithin);
    }
  });
}

void Link::start_all_gather(Lane& lane, std::byte* buffer, size_t bytes_each) {
  bool started = false;
  exchange([&] { started = transport_.start_all_gather(channel_of(lane), buffer, bytes_each); });
  if (started) {
    totals_.wire_bytes += (size_ - 1) * bytes_each;
    // NCCL's own all-gather is a ring, which brings each payload to a host only once.
    if (hosts_.count() > 1) totals_.host_bytes += (size_ - 1) * bytes_each;
    return;
  }
  for (int peer = 0; peer < size_; ++peer) {
    lane.sends[peer] = {buffer + rank_ * bytes_each, bytes_each};
    lane.receives[peer] = {buffer + peer * bytes_each, bytes_each};
  }
  start_exchange(lane);
}

void Link::wait(Lane& lane) {
  const int own = track_;  // Other calls may run meanwhile.
  exchange([&] { transport_.wait(channel_of(lane)); });
  track_ = own;
  if (std::exchange(lane.is_bounded, false)) count_bytes_received(lane);
}

void Link::share_sizes(Lane& lane) {
  std::vector<uint64_t>& numbers = controls_[track_].numbers;
  for (int peer = 0; peer < size_; ++peer) numbers[peer] = lane.sends[peer].num_bytes;
  swap_with_peers(numbers.data(), sizeof(uint64_t));
  for (int peer = 0; peer < size_; ++peer) lane.receives[peer].num_bytes = numbers[peer];
}

void Link::vary_sizes(Lane& lane, size_t most_bytes) {
  lane.is_bounded = has_tracks() && most_bytes <= Tracks::kMostBoundedBytes / size_;
  if (!lane.is_bounded) share_sizes(lane);
}

Payloads Link::place_receives(Lane& lane, Buffer& buffer) {
  size_t stride = 0;
  for (const Slice& slice : lane.receives) stride = std::max(stride, slice.num_bytes);
  std::byte* memory = buffer.reserve(engine_, stride * size_);
  for (int peer = 0; peer < size_; ++peer) lane.receives[peer].data = memory + peer * stride;
  return {memory, size_, stride};
}

std::span<const uint64_t> Link::gather_number(uint64_t own) {
  std::vector<uint64_t>& numbers = controls_[track_].numbers;
  std::ranges::fill(numbers, own);
  swap_with_peers(numbers.data(), sizeof(uint64_t));
  return numbers;
}

std::vector<std::string> Link::gather_text(const std::string& own) {
  const std::span<const uint64_t> sizes = gather_number(own.size());
  const size_t longest = *std::max_element(sizes.begin(), sizes.end());
  std::string all(longest * size_, ' ');
  for (int peer = 0; peer < size_; ++peer) all.replace(peer * longest, own.size(), own);
  swap_with_peers(all.data(), longest);
  std::vector<std::string> texts(size_);
  for (int peer = 0; peer < size_; ++peer) texts[peer] = all.substr(peer * longest, sizes[peer]);
  return texts;
}

// These few bytes are no part of a gradient's cost, and stay out of `wire_bytes`.
void Link::swap_with_peers(void* data, size_t bytes_each) {
  if (size_ == 1) return;
  Lane& lane = controls_[track_].lane;
  auto* host = static_cast<std::byte*>(data);
  const size_t total = bytes_each * size_;
  std::byte* out = lane.first.reserve(engine_, total);
  std::byte* in = lane.second.reserve(engine_, total);
  engine_.copy(out, host, total, Engine::Direction::kFromHost);
  engine_.copy(in, out, total, Engine::Direction::kWithin);
  for (int peer = 0; peer < size_; ++peer) {
    lane.sends[peer] = {out + peer * bytes_each, bytes_each};
    lane.receives[peer] = {in + peer * bytes_each, bytes_each};
  }
  exchange([&] { transport_.start_exchange(channel_of(lane), lane.sends, lane.receives); });
  wait(lane);
  engine_.copy(host, in, total, Engine::Direction::kToHost);
}

}  // namespace atomo
