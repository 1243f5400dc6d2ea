#pragma once

#include "kernels/cuda/tile.h"

namespace atomo::cuda {

struct EncodeDense : KernelBase {
  Grid<PieceLocation> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job];
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    with_type(location.dtype, [&](auto zero) {
      using T = decltype(zero);
      Quad<T> raw[kRuns];
      load_share(reinterpret_cast<const T*>(call.base + location.offset), location.entries, share,
                 raw);
      const int padded = round_up(location.entries, int{kPayloadAlignment / sizeof(T)});
      store_share(call.at<T>(location, 0), padded, share, raw);
    });
  }
};

struct DecodeDense : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<PieceLocation> grid;
  DecodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job];
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    with_type(location.dtype, [&](auto zero) {
      using T = decltype(zero);
      Quad<T> raw[kRuns];
      if (call.payloads.count == 1 && call.combine.weight == 1) {
        load_share(call.at<T>(location, 0, 0), location.entries, share, raw);
      } else {
        sum(location, share, raw);
      }
      store_share(reinterpret_cast<T*>(call.base + location.offset), location.entries, share, raw);
    });
  }

  // With `saturate`, finite terms give a finite sum. An inf that came from a gradient stays.
  template <class T>
  ATOMO_DEVICE void sum(const PieceLocation& location, ThreadEntries share,
                        Quad<T> (&raw)[kRuns]) const {
    using Sum = Wide<T>;
    const auto weight = static_cast<Sum>(call.combine.weight);
    const Sum limit =
        call.combine.saturate ? largest_finite<Sum>() : bit_cast<float>(kInfinityBits);
    Quad<Sum> sums[kRuns] = {};
    for (int rank = 0; rank < call.payloads.count; ++rank) {
      load_share(call.at<T>(location, rank, 0), location.entries, share, raw);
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
