// A piece's peak is its largest magnitude. Every later kernel derives the header's exponent from
// it. That is how tiny and huge gradients are scaled without the host knowing.
#pragma once

#include "kernels/cuda/tile.h"

namespace atomo::cuda {

/// A peak is a double's bits, so that an integer maximum finds it, with inf and NaN on top.
struct Peak {
  uint64_t bits;

  ATOMO_DEVICE static Peak at(const uint64_t* word) { return {load(word)}; }
  ATOMO_DEVICE static Peak of(double value) { return {bit_cast<uint64_t>(value) << 1 >> 1}; }

  ATOMO_DEVICE bool finite() const { return bits >> 52 < 0x7ff; }
  /// Returns true if the piece is all zero or not finite, so that there is nothing to code.
  ATOMO_DEVICE bool nothing_to_code() const { return bits == 0 || !finite(); }

  /// Returns the exponent that brings the peak into [1, 2), or 0 if the peak is within 2^slack of
  /// that. PieceReader::normalise does the same on the CPU.
  ATOMO_DEVICE int exponent(int slack = 0) const {
    if (!finite()) return 0;
    if (bits == 0) return -kExponentLimit;
    const auto biased = static_cast<int>(bits >> 52);
    const int own = biased > 0 ? biased - 1023 : ilogb(bit_cast<double>(bits));
    return own > slack || own < -slack ? own : 0;
  }
  ATOMO_DEVICE PieceHeader header(int slack = 0) const {
    return {exponent(slack), finite() ? 0U : 1U, 0, 0};
  }
};

/// Raises `job.peak`, which starts at zero, over one tile.
template <class Job>
struct FindPeaks : KernelBase {
  static constexpr int kWarps = kThreads / kLanes;
  struct Shared {
    uint64_t of_warp[kWarps];
  };
  Grid<Job> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const Job& job = grid.jobs[task.job];
    uint64_t own = 0;
    with_type(job.location.dtype, [&](auto zero) {
      using T = decltype(zero);
      Quad<T> raw[kRuns];
      load_share(reinterpret_cast<const T*>(call.base + job.location.offset), job.location.entries,
                 ThreadEntries::coalesced(task.index), raw);
      if constexpr (std::is_same_v<T, double>) {
        for_each_entry([&](int run, int j) { own = larger(own, Peak::of(raw[run][j]).bits); });
      } else {
        uint32_t bits = 0;
        for_each_entry(
            [&](int run, int j) { bits = larger(bits, magnitude_bits(widen(raw[run][j]))); });
        own = Peak::of(bit_cast<float>(bits)).bits;
      }
    });
    own = largest_in_warp(own);
    if (lane_index() == 0) shared.of_warp[warp_index()] = own;
    barrier();
    if (warp_index() > 0) return;
    const uint64_t peak = largest_in_warp(shared.of_warp[lane_index() % kWarps]);
    if (lane_index() == 0) atomic_max(job.peak, peak);
  }

  ATOMO_DEVICE static uint64_t largest_in_warp(uint64_t bits) {
    const uint32_t high = warp_max(static_cast<uint32_t>(bits >> 32));
    return uint64_t{high} << 32 | warp_max(bits >> 32 == high ? static_cast<uint32_t>(bits) : 0);
  }
};

}  // namespace atomo::cuda
