#include "collective/link.h"

#include <algorithm>
#include <chrono>

#include "core/ranks.h"

namespace atomo {

Link::Link(Engine& engine, Transport& transport, Tracer tracer)
    : engine_(engine),
      transport_(transport),
      tracer_(tracer),
      rank_(transport.rank()),
      size_(checked_ranks(transport.size())),
      hosts_(size_),
      control_(make_lane(Transport::kChannels - 1)),
      numbers_(size_),
      stopwatch_(engine.make_stopwatch()) {}

Lane Link::make_lane(int channel) const {
  return {channel, {}, {}, std::vector<Slice>(size_), std::vector<Slice>(size_)};
}

void Link::find_hosts(const std::string& report) {
  hosts_ = Hosts(gather_text(report));
  if (hosts_.count() == 1) return;
  using Clock = std::chrono::steady_clock;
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
}

void Link::timed(const char* name, double& seconds, FunctionRef<void()> work) const {
  stopwatch_->time(seconds, [&] { tracer_ != nullptr ? tracer_(name, work) : work(); });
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

void Link::start_exchange(const Lane& lane, std::optional<uint64_t> host_bytes) {
  uint64_t from_afar = 0;
  for (int peer = 0; peer < size_; ++peer) {
    if (peer != rank_) totals_.wire_bytes += lane.receives[peer].num_bytes;
    if (hosts_.of(peer) != hosts_.of(rank_)) from_afar += lane.receives[peer].num_bytes;
  }
  totals_.host_bytes += host_bytes.value_or(ranks_here() * from_afar);
  const Slice from = lane.sends[rank_];
  const Slice to = lane.receives[rank_];
  exchange([&] {
    transport_.start_exchange(lane.channel, lane.sends, lane.receives);
    if (from.data != to.data) {
      engine_.copy(to.data, from.data, to.num_bytes, Engine::Direction::kWithin);
    }
  });
}

void Link::start_all_gather(Lane& lane, std::byte* buffer, size_t bytes_each) {
  bool started = false;
  exchange([&] { started = transport_.start_all_gather(lane.channel, buffer, bytes_each); });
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

void Link::wait(const Lane& lane) {
  exchange([&] { transport_.wait(lane.channel); });
}

void Link::share_sizes(Lane& lane) {
  for (int peer = 0; peer < size_; ++peer) numbers_[peer] = lane.sends[peer].num_bytes;
  swap_with_peers(numbers_.data(), sizeof(uint64_t));
  for (int peer = 0; peer < size_; ++peer) lane.receives[peer].num_bytes = numbers_[peer];
}

Payloads Link::place_receives(Lane& lane, Buffer& buffer) {
  size_t stride = 0;
  for (const Slice& slice : lane.receives) stride = std::max(stride, slice.num_bytes);
  std::byte* memory = buffer.reserve(engine_, stride * size_);
  for (int peer = 0; peer < size_; ++peer) lane.receives[peer].data = memory + peer * stride;
  return {memory, size_, stride};
}

std::span<const uint64_t> Link::gather_number(uint64_t own) {
  std::fill(numbers_.begin(), numbers_.end(), own);
  swap_with_peers(numbers_.data(), sizeof(uint64_t));
  return numbers_;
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
  auto* host = static_cast<std::byte*>(data);
  const size_t total = bytes_each * size_;
  std::byte* out = control_.first.reserve(engine_, total);
  std::byte* in = control_.second.reserve(engine_, total);
  engine_.copy(out, host, total, Engine::Direction::kFromHost);
  engine_.copy(in, out, total, Engine::Direction::kWithin);
  for (int peer = 0; peer < size_; ++peer) {
    control_.sends[peer] = {out + peer * bytes_each, bytes_each};
    control_.receives[peer] = {in + peer * bytes_each, bytes_each};
  }
  exchange([&] {
    transport_.start_exchange(control_.channel, control_.sends, control_.receives);
    transport_.wait(control_.channel);
  });
  engine_.copy(host, in, total, Engine::Direction::kToHost);
}

}  // namespace atomo
