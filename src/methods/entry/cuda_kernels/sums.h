// All ranks' sampled entries are summed over one tile in shared memory.
#pragma once

#include "kernels/cuda/tile.h"
#include "methods/entry/layout.h"

namespace atomo::cuda {

struct alignas(8) AlignedEntry : SampledEntry {};

/// This reads one rank's `entry` payload.
struct EntryList {
  const std::byte* payload;

  ATOMO_DEVICE const AlignedEntry* entries() const {
    return reinterpret_cast<const AlignedEntry*>(payload + sizeof(PieceHeader));
  }
  /// Returns the first slot of a tile if `side` is 0, and its end if that is 1.
  ATOMO_DEVICE int bound(int tile, int side) const {
    return count_below(&entries()->index, 2, static_cast<int>(load_header(payload).atoms),
                       (tile + side) * kTile);
  }
  ATOMO_DEVICE SampledEntry operator[](int slot) const { return load(entries() + slot); }
};

struct EntrySums {
  static constexpr int kRanksAtOnce = kBlockThreads / 2;

  Quad<float> sums[kTile / 4];
  int bounds[kRanksAtOnce][2];

  /// `list_of(rank)` is like an EntryList, whose indices count modulo kTile. A barrier ends it.
  template <class ListOf>
  ATOMO_DEVICE void add_up(const PayloadSum& summation, int tile, const ListOf& list_of) {
    const float start = summation.start();
    for (int i = thread_index(); i < kTile / 4; i += kBlockThreads) {
      sums[i] = {{start, start, start, start}};
    }
    for (int rank = 0; rank < summation.ranks(); ++rank) {
      // Binary searches are slow, so those of many ranks run side by side.
      if (rank % kRanksAtOnce == 0) {
        const int other = rank + thread_index() / 2;
        const int side = thread_index() % 2;
        if (other < summation.ranks())
          bounds[thread_index() / 2][side] = list_of(other).bound(tile, side);
        barrier();
      }
      const int* own = bounds[rank % kRanksAtOnce];
      const auto list = list_of(rank);
      const float weight = summation.weight(summation.header(rank));
      for (int i = own[0] + thread_index(); i < own[1]; i += kBlockThreads) {
        const SampledEntry entry = list[i];
        sums[entry.index % kTile / 4][static_cast<int>(entry.index % 4)] += weight * entry.value;
      }
      barrier();
    }
    barrier();
  }

  /// Writes the sums as the tile's entries.
  ATOMO_DEVICE void write(const PayloadSum& summation, int tile) const {
    const ThreadEntries share = ThreadEntries::coalesced(tile);
    Quad<float> own[kRuns];
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) own[run] = sums[share.entry(run) % kTile / 4];
    summation.write(share, own);
  }
};

}  // namespace atomo::cuda
