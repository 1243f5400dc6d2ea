// `dense`: the gradient itself.
#pragma once

#include "kernels/cuda/tile.h"

namespace atomo::cuda {

struct EncodeDense : Block {
  Grid<Site> grid;
  Encoding call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const Site site = grid.jobs[task.job];
    const Share share = Share::coalesced(task.index);
    with_type(site.dtype, [&](auto zero) {
      using T = decltype(zero);
      Quad<T> raw[kRuns];
      load_share(reinterpret_cast<const T*>(call.base + site.offset), site.entries, share, raw);
      const int padded = round_up(site.entries, int{kPayloadAlignment / sizeof(T)});
      store_share(call.at<T>(site, 0), padded, share, raw);
    });
  }
};

struct DecodeDense : Block {
  static constexpr int kLeastBlocks = 2;
  Grid<Site> grid;
  Decoding call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const Site site = grid.jobs[task.job];
    const Share share = Share::coalesced(task.index);
    with_type(site.dtype, [&](auto zero) {
      using T = decltype(zero);
      Quad<T> raw[kRuns];
      if (call.payloads.count == 1 && call.combine.weight == 1) {
        load_share(call.at<T>(site, 0, 0), site.entries, share, raw);
      } else {
        sum(site, share, raw);
      }
      store_share(reinterpret_cast<T*>(call.base + site.offset), site.entries, share, raw);
    });
  }

  // With `saturate`, finite terms give a finite sum. An inf that came from a gradient stays.
  template <class T>
  ATOMO_DEVICE void sum(const Site& site, Share share, Quad<T> (&raw)[kRuns]) const {
    using Sum = Wide<T>;
    const auto weight = static_cast<Sum>(call.combine.weight);
    const Sum limit =
        call.combine.saturate ? largest_finite<Sum>() : bit_cast<float>(kInfinityBits);
    Quad<Sum> sums[kRuns] = {};
    for (int rank = 0; rank < call.payloads.count; ++rank) {
      load_share(call.at<T>(site, rank, 0), site.entries, share, raw);
      for_each_entry([&](int run, int j) {
        const Sum value = widen(raw[run][j]);
        const Sum total = sums[run][j] + weight * value;
        const bool from_finite = std::abs(sums[run][j]) <= limit && std::abs(value) <= limit;
        sums[run][j] = from_finite ? clamp_magnitude(total, limit) : total;
      });
    }
    for_each_entry([&](int run, int j) { raw[run][j] = narrow<T>(sums[run][j]); });
  }
};

}  // namespace atomo::cuda
