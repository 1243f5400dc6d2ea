// A block reads or writes a gradient in tiles of 4096 entries, with four quads for each thread.
#pragma once

#include "core/layout/header.h"
#include "kernels/cuda/dtype.h"

namespace atomo::cuda {

inline constexpr int kRuns = 4;
inline constexpr int kTile = kBlockThreads * kRuns * 4;

/// Entry `j` of a thread's quad `run` is the piece's entry first + run * stride + j.
struct ThreadEntries {
  int first;
  int stride;

  /// A warp takes one noise group, and each of its accesses one whole run of it.
  ATOMO_DEVICE static ThreadEntries coalesced(int tile) {
    return {tile * kTile + warp_index() * int{kNoiseGroup} + lane_index() * 4, int{kNoiseRun}};
  }
  /// Threads hold the tile in order.
  ATOMO_DEVICE static ThreadEntries consecutive(int tile) {
    return {tile * kTile + thread_index() * kRuns * 4, 4};
  }
  ATOMO_DEVICE int entry(int run, int j = 0) const { return first + run * stride + j; }
};

/// Calls `body(run, j)` for each entry that a thread holds.
template <class Body>
ATOMO_DEVICE void for_each_entry(const Body& body) {
  ATOMO_UNROLL
  for (int run = 0; run < kRuns; ++run) {
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) body(run, j);
  }
}

template <class T>
ATOMO_DEVICE bool is_aligned_to_quads(const T* data) {
  return reinterpret_cast<uintptr_t>(data) % alignof(Quad<T>) == 0;
}

template <class T>
ATOMO_DEVICE bool moves_in_quads(const T* data, int count, ThreadEntries share) {
  return is_aligned_to_quads(data) && share.entry(kRuns - 1, 3) < count;
}

/// Entries from `count` on read as zero.
template <class T>
ATOMO_DEVICE void load_share(const T* data, int count, ThreadEntries share, Quad<T> (&out)[kRuns]) {
  if (moves_in_quads(data, count, share)) {
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) {
      out[run] = load(reinterpret_cast<const Quad<T>*>(data + share.entry(run)));
    }
    return;
  }
  for_each_entry([&](int run, int j) {
    out[run][j] = share.entry(run, j) < count ? load(data + share.entry(run, j)) : T{};
  });
}

template <class T>
ATOMO_DEVICE void store_share(T* data, int count, ThreadEntries share,
                              const Quad<T> (&values)[kRuns]) {
  if (moves_in_quads(data, count, share)) {
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) {
      store(reinterpret_cast<Quad<T>*>(data + share.entry(run)), values[run]);
    }
    return;
  }
  for_each_entry([&](int run, int j) {
    if (share.entry(run, j) < count) store(data + share.entry(run, j), values[run][j]);
  });
}

/// This reads entries as the encoders see them: float32, and divided by 2^exponent.
struct EntryReader {
  const std::byte* data;
  int entries;
  DType dtype;
  int exponent;

  ATOMO_DEVICE static EntryReader of(const EncodeArgs& call, const PieceLocation& location,
                                     int exponent) {
    return {call.base + location.offset, location.entries, location.dtype, exponent};
  }

  /// Calls `body(entries, convert)`, with a typed pointer. The branch on the dtype is then outside
  /// the body's loads, which can all be in flight together.
  template <class Body>
  ATOMO_DEVICE void open(const Body& body) const {
    with_type(dtype, [&](auto zero) {
      using T = decltype(zero);
      const Scaling<Wide<T>> scale(-exponent);
      body(reinterpret_cast<const T*>(data),
           [scale](T value) { return static_cast<float>(scale(widen(value))); });
    });
  }

  ATOMO_DEVICE void read(ThreadEntries share, Quad<float> (&out)[kRuns]) const {
    open([&](const auto* from, auto convert) {
      Quad<std::remove_cvref_t<decltype(*from)>> raw[kRuns];
      load_share(from, entries, share, raw);
      for_each_entry([&](int run, int j) { out[run][j] = convert(raw[run][j]); });
    });
  }
};

ATOMO_DEVICE PieceHeader load_header(const std::byte* payload) {
  const auto words = load(reinterpret_cast<const Quad<uint32_t>*>(payload));
  return {static_cast<int32_t>(words[0]), words[1], words[2], words[3]};
}

ATOMO_DEVICE void store_header(std::byte* payload, const PieceHeader& header) {
  store(reinterpret_cast<Quad<uint32_t>*>(payload),
        {{static_cast<uint32_t>(header.exponent), header.non_finite, header.atoms, header.rows}});
}

/// This sums a lossy piece's payloads as LossyCoder does: on the scale of the one with the largest
/// exponent, and NaN throughout if any is not finite.
class PayloadSum {
 public:
  ATOMO_DEVICE PayloadSum(const DecodeArgs& call, const PieceLocation& location)
      : call_(call), site_(location) {
    ATOMO_NO_UNROLL
    for (int rank = 0; rank < call.payloads.count; ++rank) {
      const PieceHeader own = header(rank);
      exponent_ = larger(exponent_, own.exponent);
      finite_ &= own.non_finite == 0;
    }
  }

  /// Returns how many payloads to add, which is none if any is not finite.
  ATOMO_DEVICE int ranks() const { return finite_ ? call_.payloads.count : 0; }
  /// Returns what the sum starts from.
  ATOMO_DEVICE float start() const { return finite_ ? 0 : bit_cast<float>(kNanBits); }
  ATOMO_DEVICE PieceHeader header(int rank) const {
    return load_header(call_.at<std::byte>(site_, rank, 0));
  }
  ATOMO_DEVICE float weight(const PieceHeader& header) const {
    return static_cast<float>(call_.combine.weight *
                              power_of_two<double>(header.exponent - exponent_));
  }

  /// Returns the function that turns a sum into what is stored, where T is the piece's type.
  template <class T>
  ATOMO_DEVICE auto converter() const {
    const Scaling<Wide<T>> scale(exponent_);
    const Wide<T> limit =
        call_.combine.saturate ? largest_finite<T>() : bit_cast<float>(kInfinityBits);
    return [scale, limit](float sum) { return narrow<T>(clamp_magnitude(scale(sum), limit)); };
  }

  /// Calls `body(entries, convert)`, with a typed pointer and its converter.
  template <class Body>
  ATOMO_DEVICE void open(const Body& body) const {
    with_type(site_.dtype, [&](auto zero) {
      using T = decltype(zero);
      body(reinterpret_cast<T*>(call_.base + site_.offset), converter<T>());
    });
  }

  ATOMO_DEVICE void write(ThreadEntries share, const Quad<float> (&sums)[kRuns]) const {
    open([&](auto* to, auto convert) {
      Quad<std::remove_cvref_t<decltype(*to)>> raw[kRuns];
      for_each_entry([&](int run, int j) { raw[run][j] = convert(sums[run][j]); });
      store_share(to, site_.entries, share, raw);
    });
  }

 private:
  const DecodeArgs& call_;
  const PieceLocation& site_;
  int exponent_ = -kExponentLimit;
  bool finite_ = true;
};

}  // namespace atomo::cuda
