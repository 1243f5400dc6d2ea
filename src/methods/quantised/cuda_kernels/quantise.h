// These kernels write and read the packed coding, for any layout and length.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/quantised/cuda_kernels/scales.h"
#include "methods/quantised/layout.h"

namespace atomo::cuda {

/// Returns true if no quad has entries in two blocks.
ATOMO_HD inline bool blocks_hold_quads(const QuantisedLayout& layout) {
  return layout.block % 4 == 0 || layout.block == layout.entries;
}

/// Rounds a tile, packs its codes in shared memory, and writes them 16 bytes a thread.
struct Quantise : KernelBase {
  static constexpr int kLeastBlocks = 4;
  static constexpr int kMostBits = 16;
  struct Shared {
    Quad<uint32_t> packed[kTile * kMostBits / 128];
    SpanScales scales;
  };
  Grid<QuantisedJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const QuantisedJob job = grid.jobs[task.job];
    const QuantisedLayout& layout = job.layout;
    const int entries = job.location.entries;
    const PieceHeader header = job.header();
    const int tile = job.remaining_tile(task);
    const ThreadEntries share = ThreadEntries::coalesced(tile);
    Quad<float> values[kRuns];
    EntryReader::of(call, job.location, header.exponent).read(share, values);

    const int units = ceil_div(smaller(kTile, entries - tile * kTile) * layout.bits, 128);
    for (int i = thread_index(); i < units; i += kThreads) shared.packed[i] = {};
    auto* scales = call.at<float>(job.location, QuantisedLayout::scales_offset());
    Quad<float> own_scales = {};
    if (job.span > 0) own_scales = shared.scales.find(layout, job.span, values);
    barrier();

    if (share.first < entries) {
      const Quad<uint32_t> noise =
          noise_words(call.rng(job.location).words(RngStream::kRounding), share.first);
      ATOMO_UNROLL
      for (int run = 0; run < kRuns; ++run) {
        const int first = share.entry(run);
        if (first >= entries) break;
        if (job.span > 0 && (first & (job.span - 1)) == 0) {
          store(scales + first / job.span, own_scales[run]);
        }
        const uint64_t codes = round(job, scales, own_scales[run], first, values[run], noise, run);
        deposit(codes, first % kTile * layout.bits, 4 * layout.bits, shared);
      }
    }
    barrier();

    auto* out = call.at<Quad<uint32_t>>(job.location, job.codes_offset) +
                tile * (kTile / 128 * layout.bits);
    for (int i = thread_index(); i < units; i += kThreads) store(out + i, shared.packed[i]);
    if (task.index == 0 && thread_index() == 0) {
      store_header(call.at<std::byte>(job.location, 0), header);
      for (int64_t i = layout.blocks(); i % 4 != 0; ++i) store(scales + i, 0.0F);
    }
  }

  // Returns the codes of one quad, end to end. Entries past the piece's end leave zero bits.
  ATOMO_DEVICE static uint64_t round(const QuantisedJob& job, const float* scales, float scale,
                                     int first, const Quad<float>& values,
                                     const Quad<uint32_t>& noise, int run) {
    const QuantisedLayout& layout = job.layout;
    const auto length = static_cast<int>(layout.block);
    const bool straddles = !blocks_hold_quads(layout);
    Normaliser to_fixed = {};
    uint64_t codes = 0;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (first + j >= job.location.entries) break;
      if (j == 0 || straddles) {
        if (job.span == 0) scale = load(scales + (first + j) / length);
        to_fixed = layout.to_fixed_point(scale);
      }
      const uint32_t code =
          scale != scale ? layout.levels
                         : layout.code(values[j], to_fixed, rotate_left_bytes(noise[j], run));
      codes |= uint64_t{code} << (j * layout.bits);
    }
    return codes;
  }

  ATOMO_DEVICE static void deposit(uint64_t codes, int position, int width, Shared& shared) {
    const auto put = [&](int word, uint64_t bits) {
      shared_or(&shared.packed[word / 4][word % 4], static_cast<uint32_t>(bits));
    };
    const int word = position / 32;
    const int shift = position % 32;
    put(word, codes << shift);
    if (shift + width > 32) put(word + 1, codes >> (32 - shift));
    if (shift + width > 64) put(word + 2, codes >> (64 - shift));
  }
};

/// Adds all ranks' levels in registers, and writes a tile once. A quad has kScales scales: 1 where
/// blocks hold whole quads, else 4, which takes twice the registers.
template <int kScales>
struct DecodeLevels : KernelBase {
  static constexpr int kLeastBlocks = kScales == 1 ? 3 : 1;
  Grid<QuantisedJob> grid;
  DecodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const QuantisedJob job = grid.jobs[task.job];
    const ThreadEntries share = ThreadEntries::coalesced(job.remaining_tile(task));
    if (share.first >= job.location.entries) return;
    const PayloadSum summation(call, job.location);
    Quad<float> sums[kRuns];
    for_each_entry([&](int run, int j) { sums[run][j] = summation.start(); });
    add(job, summation, share, sums);
    summation.write(share, sums);
  }

  // A quad past the piece's end repeats the last, and is never written. That leaves no branch
  // between a rank's loads.
  ATOMO_DEVICE void add(const QuantisedJob& job, const PayloadSum& summation, ThreadEntries share,
                        Quad<float> (&sums)[kRuns]) const {
    const QuantisedLayout& layout = job.layout;
    const auto last = static_cast<uint32_t>(job.location.entries - 1);
    const auto bits = static_cast<uint32_t>(layout.bits);
    // Bit positions are below 2^32, since a piece has at most 2^28 entries.
    uint32_t positions[kRuns];
    uint32_t blocks[kRuns][kScales];
    for_each_entry([&](int run, int j) {
      const uint32_t entry = smaller<uint32_t>(share.entry(run, j), last);
      if (j == 0) positions[run] = entry / 4 * 4 * bits;
      if (j < kScales) blocks[run][j % kScales] = entry / static_cast<uint32_t>(layout.block);
    });
    const uint32_t last_word = (last * bits + bits - 1) / 32;
    const bool within_words = 8 % bits == 0;

    for (int rank = 0; rank < summation.ranks(); ++rank) {
      const auto* scales = call.at<float>(job.location, rank, QuantisedLayout::scales_offset());
      const auto* words = call.at<uint32_t>(job.location, rank, job.codes_offset);
      const PieceHeader header = summation.header(rank);
      uint64_t codes[kRuns];
      float own_scales[kRuns][kScales];
      const auto word = [&](int run, uint32_t ahead) -> uint64_t {
        return load(words + smaller(positions[run] / 32 + ahead, last_word));
      };
      for_each_entry([&](int run, int j) {
        if (j == 0) codes[run] = word(run, 0);
        if (j < kScales) own_scales[run][j % kScales] = load(scales + blocks[run][j % kScales]);
      });
      const float weight = summation.weight(header);
      for_each_entry([&](int run, int j) {
        if (j == 0) {
          const uint32_t shift = positions[run] % 32;
          codes[run] >>= shift;
          if (!within_words) codes[run] |= word(run, 1) << (32 - shift);
          if (shift + 4 * bits > 64) codes[run] |= word(run, 2) << (64 - shift);
        }
        const auto code = static_cast<uint32_t>(codes[run] >> (j * bits)) & ((1U << bits) - 1);
        sums[run][j] +=
            LevelStep::of(layout, own_scales[run][j % kScales], weight).value(layout, code);
      });
    }
  }
};

}  // namespace atomo::cuda
