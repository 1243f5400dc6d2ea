// These kernels run before and after `entry`'s, which draw from one workspace into another.
#pragma once

#include "kernels/cuda/factor.h"
#include "kernels/cuda/peak.h"
#include "methods/entry/cuda_kernels/sums.h"
#include "methods/fourier/layout.h"

namespace atomo::cuda {

struct FourierJob {
  PieceLocation location;
  FourierLayout layout;
  uint64_t* peak;  ///< The peak starts each step at zero.
  float* coefficients;
  const std::byte* drawn;  ///< The draw is an `entry` payload.
  float* values;           ///< Values that will be rounded are staged here.
};

/// Computes a thread's entries of a tile's blocks times a table, in order and without fusing.
ATOMO_DEVICE void transform_share(const Quad<float>* tile, const float* table,
                                  const FourierLayout& layout, ThreadEntries share,
                                  Quad<float> (&out)[kRuns]) {
  constexpr int kBlock = FourierLayout::kBlock;
  static_assert(kNoiseRun % kBlock == 0, "a thread's quads have one place in their blocks");
  for_each_entry([&](int run, int j) { out[run][j] = 0; });
  for (int k = 0; k < kBlock && share.first < layout.sampled.entries; ++k) {
    const auto row =
        load(reinterpret_cast<const Quad<float>*>(table + k * kBlock + share.first % kBlock));
    for_each_entry([&](int run, int j) {
      const int place = share.entry(run) % kTile / kBlock * kBlock + k;
      out[run][j] += tile[place / 4][place % 4] * row[j];
    });
  }
  ATOMO_UNROLL
  for (int run = 0; run < kRuns; ++run) {
    if (!layout.transforms(share.entry(run) & -kBlock))
      out[run] = tile[share.entry(run) % kTile / 4];
  }
}

struct TransformBlocks : KernelBase {
  struct Shared {
    Quad<float> tile[kTile / 4];
  };
  Grid<FourierJob> grid;
  EncodeArgs call;
  const CosineTables* tables;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const FourierJob& job = grid.jobs[task.job];
    const Peak peak = Peak::at(job.peak);
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    Quad<float> values[kRuns] = {};
    if (!peak.nothing_to_code()) {
      EntryReader::of(call, job.location, peak.exponent(FourierLayout::kSlack)).read(share, values);
      ATOMO_UNROLL
      for (int run = 0; run < kRuns; ++run) shared.tile[share.entry(run) % kTile / 4] = values[run];
      barrier();
      transform_share(shared.tile, tables->forward[0], job.layout, share, values);
    }
    store_share(job.coefficients, job.location.entries, share, values);
  }
};

/// Writes the payload from the draw. A thread takes one stretch of slots, and one segment's end.
struct WriteCoefficients : KernelBase {
  Grid<FourierJob> grid;
  EncodeArgs call;

  ATOMO_HD static int threads(const FourierLayout& layout) {
    return larger(stretches_of(layout.values()), static_cast<int>(layout.segments()));
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const FourierJob& job = grid.jobs[task.job];
    const FourierLayout& layout = job.layout;
    const int item = task.index * kThreads + thread_index();
    PieceHeader header = Peak::at(job.peak).header(FourierLayout::kSlack);
    header.atoms = load_header(job.drawn).atoms;
    if (item == 0) store_header(call.at<std::byte>(job.location, 0), header);
    auto* words = call.at<uint32_t>(job.location, 0);
    const auto all_words = static_cast<int64_t>(layout.num_bytes() / 4);
    if (Peak::at(job.peak).nothing_to_code())
      return zero_words(words, sizeof(header) / 4, all_words, task);

    const EntryList list = {job.drawn};
    const auto slots = static_cast<int>(round_up<int64_t>(layout.sampled.slots, 2));
    if (!layout.values().rounded()) {
      auto* out = call.at<AlignedEntry>(job.location, sizeof(header));
      for (int slot = item; slot < slots; slot += task.count * kThreads) {
        store(out + slot, load(list.entries() + slot));
      }
      return;
    }
    zero_words(words, static_cast<int64_t>(layout.used_bytes() / 4), all_words, task);
    if (item < layout.segments()) {
      const int end = list.bound((item + 1) * (FourierLayout::kSegment / kTile), 0);
      store(call.at<int>(job.location, FourierLayout::ends_offset()) + item, end);
    }
    auto* indices = call.at<uint16_t>(job.location, layout.indices_offset());
    for (int slot = item * kStretch; slot < smaller(slots, (item + 1) * kStretch); ++slot) {
      const SampledEntry entry = list[slot];
      store(indices + slot, static_cast<uint16_t>(entry.index));
      store(job.values + slot, entry.value);
    }
    round_stretch(layout.values(), item, job.values,
                  FactorNoise{call.rng(job.location).words(RngStream::kFactors), 0},
                  call.at<float>(job.location, layout.values_offset()));
  }
};

/// This reads one rank's payload with rounded values, for EntrySums.
struct RoundedList {
  const std::byte* payload;
  const FourierLayout& layout;

  ATOMO_DEVICE const uint16_t* indices() const {
    return reinterpret_cast<const uint16_t*>(payload + layout.indices_offset());
  }
  ATOMO_DEVICE int bound(int tile, int side) const {
    constexpr int kTiles = FourierLayout::kSegment / kTile;
    const int* end =
        reinterpret_cast<const int*>(payload + FourierLayout::ends_offset()) + tile / kTiles;
    const int begin = tile < kTiles ? 0 : load(end - 1);
    return begin +
           count_below(indices() + begin, 1, load(end) - begin, (tile % kTiles + side) * kTile);
  }
  ATOMO_DEVICE SampledEntry operator[](int slot) const {
    const auto* words = reinterpret_cast<const float*>(payload + layout.values_offset());
    return {load(indices() + slot), entry_of(layout.values(), words, slot)};
  }
};

struct DecodeCoefficients : KernelBase {
  using Shared = EntrySums;
  Grid<FourierJob> grid;
  DecodeArgs call;
  const CosineTables* tables;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job].location;
    const FourierLayout layout = grid.jobs[task.job].layout;
    const PayloadSum summation(call, location);
    if (layout.values().rounded()) {
      shared.add_up(summation, task.index, [&](int rank) {
        return RoundedList{call.at<std::byte>(location, rank, 0), layout};
      });
    } else {
      shared.add_up(summation, task.index,
                    [&](int rank) { return EntryList{call.at<std::byte>(location, rank, 0)}; });
    }
    const ThreadEntries share = ThreadEntries::coalesced(task.index);
    Quad<float> sums[kRuns];
    transform_share(shared.sums, tables->inverse[0], layout, share, sums);
    summation.write(share, sums);
  }
};

}  // namespace atomo::cuda
