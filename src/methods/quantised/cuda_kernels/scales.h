// These kernels find the scales of a quantiser's blocks. Both a maximum and a sum of norm terms are
// integers, so they come out the same in any order, and equal the CPU's.
#pragma once

#include "kernels/cuda/peak.h"
#include "methods/quantised/layout.h"

namespace atomo::cuda {

struct QuantisedJob {
  PieceLocation location;
  QuantisedLayout layout;
  size_t codes_offset;  ///< The offset is cached, since the layout needs a 64-bit division for it.
  /// The span is a power of two from 4 to kTile, if each aligned stretch of that length holds one
  /// block. The gradient is then read once. Otherwise it is 0, and the scales are found beforehand.
  int span;
  /// The kernels of whole_blocks.h code this many entries, from the first: all, or whole tiles.
  int in_whole_blocks;
  // The three arrays below start each step at zero.
  uint64_t* peak;    ///< This is null unless the piece is float64.
  uint64_t* maxima;  ///< Where `span` is 0, this has each block's largest magnitude bits.
  uint64_t* terms;   ///< Where `span` is 0, this has each block's sum of norm terms.

  /// Returns a task's tile, in a grid over the entries that follow `in_whole_blocks`.
  ATOMO_DEVICE int remaining_tile(const Task& task) const {
    return in_whole_blocks / kTile + task.index;
  }
  ATOMO_DEVICE PieceHeader header() const {
    return peak == nullptr ? PieceHeader{} : Peak::at(peak).header();
  }
};

ATOMO_DEVICE float scale_of(const QuantisedLayout& layout, uint32_t maximum, uint64_t terms) {
  if (maximum >= kInfinityBits) return bit_cast<float>(kNanBits);
  const auto largest = bit_cast<float>(maximum);
  return layout.uses_max_norm() ? largest : layout.scale_from_terms(largest, terms);
}

ATOMO_DEVICE uint32_t term_of(const QuantisedLayout& layout, float value, uint32_t maximum) {
  if (maximum >= kInfinityBits) return 0;
  return layout.norm_term(value, Normaliser::of(bit_cast<float>(maximum), 1));
}

/// Takes a value for each of a thread's coalesced quads, and combines those within one span.
template <class T, class Op>
ATOMO_DEVICE Quad<T> combine_spans(Quad<T> own, int span, Op op, T* of_warp) {
  if (span > kNoiseRun) {
    own[0] = own[1] = op(own[0], own[1]);
    own[2] = own[3] = op(own[2], own[3]);
  }
  if (span >= kNoiseGroup) own[0] = own[1] = own[2] = own[3] = op(own[0], own[2]);
  ATOMO_UNROLL
  for (int distance = 1; distance < kLanes; distance *= 2) {
    if (4 * distance >= span) break;
    const Quad<T> other = shuffle(own, lane_index() ^ distance);
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) own[run] = op(own[run], other[run]);
  }
  if (span <= kNoiseGroup) return own;
  if (lane_index() == 0) of_warp[warp_index()] = own[0];
  barrier();
  const int warps = span / int{kNoiseGroup};
  const T* parts = of_warp + warp_index() / warps * warps;
  T all = parts[0];
  for (int warp = 1; warp < warps; ++warp) all = op(all, parts[warp]);
  return {{all, all, all, all}};
}

struct SpanScales {
  uint32_t maxima[kBlockThreads / kLanes];
  uint64_t terms[kBlockThreads / kLanes];

  /// Returns the scale of each of a thread's coalesced quads.
  ATOMO_DEVICE Quad<float> find(const QuantisedLayout& layout, int span,
                                const Quad<float> (&values)[kRuns]) {
    Quad<uint32_t> maximum = {};
    for_each_entry([&](int run, int j) {
      maximum[run] = larger(maximum[run], magnitude_bits(values[run][j]));
    });
    maximum = combine_spans(maximum, span, Max(), maxima);
    Quad<uint64_t> sum = {};
    if (!layout.uses_max_norm()) {
      for_each_entry(
          [&](int run, int j) { sum[run] += term_of(layout, values[run][j], maximum[run]); });
      sum = combine_spans(sum, span, Add(), terms);
    }
    Quad<float> scales;
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) scales[run] = scale_of(layout, maximum[run], sum[run]);
    return scales;
  }
};

/// Where `span` is 0, this adds one tile's part to `maxima` or, once those are known, to `terms`.
template <bool kTerms>
struct MeasureBlocks : KernelBase {
  using Shared = Collector<uint64_t>;
  using Op = std::conditional_t<kTerms, Add, Max>;
  Grid<QuantisedJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const QuantisedJob job = grid.jobs[task.job];
    const auto length = static_cast<int>(job.layout.block);
    const int last_entry = job.location.entries - 1;
    const ThreadEntries share = ThreadEntries::consecutive(task.index);
    Quad<float> values[kRuns];
    EntryReader::of(call, job.location, job.header().exponent).read(share, values);

    const auto maximum_of = [&](int block) {
      return kTerms ? static_cast<uint32_t>(load(job.maxima + block)) : 0;
    };
    const auto hand_in = [&](int block, uint64_t part) {
      if constexpr (kTerms) {
        atomic_add(job.terms + block, part);
      } else {
        atomic_max(job.maxima + block, part);
      }
    };
    int block = smaller(share.first, last_entry) / length;
    uint32_t maximum = maximum_of(block);
    uint64_t part = 0;
    for_each_entry([&](int run, int j) {
      if (share.entry(run, j) == (block + 1) * length && share.entry(run, j) <= last_entry) {
        hand_in(block, part);
        maximum = maximum_of(++block);
        part = 0;
      }
      const float value = values[run][j];
      part = Op()(part,
                  uint64_t{kTerms ? term_of(job.layout, value, maximum) : magnitude_bits(value)});
    });

    // Long blocks would have thousands of threads queue at one address.
    const int first = task.index * kTile;
    if (first / length == smaller(first + kTile - 1, last_entry) / length) {
      part = shared.reduce(part, Op());
      if (thread_index() == 0) hand_in(block, part);
    } else if (share.first <= last_entry) {
      hand_in(block, part);
    }
  }
};

/// Writes the measured blocks' scales to the payload, one a thread.
struct WriteScales : KernelBase {
  Grid<QuantisedJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const QuantisedJob& job = grid.jobs[task.job];
    const int block = task.index * kThreads + thread_index();
    if (block >= job.layout.blocks()) return;
    store(call.at<float>(job.location, QuantisedLayout::scales_offset()) + block,
          scale_of(job.layout, static_cast<uint32_t>(load(job.maxima + block)),
                   load(job.terms + block)));
  }
};

}  // namespace atomo::cuda
