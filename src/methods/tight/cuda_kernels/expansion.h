// These kernels come before and after the decoder's product, for a few ranks' payloads at a time.
#pragma once

#include "kernels/cuda/output.h"
#include "methods/tight/cuda_kernels/chunk.h"

namespace atomo::cuda {

struct ExpansionJob {
  Chunk chunk;
  // These are offsets for a RankGroup. The running sum lies at the product's offset.
  int64_t product;
  int64_t short_levels;
  int64_t long_levels;  ///< These levels are multiplied by their gains.
};

/// These ranks are decoded together. Each array holds a copy for each of them, with no gaps, so one
/// batched product serves all the ranks and all the chunks of one shape.
struct RankGroup {
  int first;
  int count;
  float* arrays;
  float* sums;  ///< They pass from one group to the next.

  ATOMO_HD float* copies(int64_t offset) const { return arrays + offset * count; }
};

/// A thread turns eight codes of each rank into floats. Padding gives levels that nothing uses.
struct UnpackLevels : KernelBase {
  Grid<ExpansionJob> grid;
  DecodeArgs call;
  RankGroup ranks;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ExpansionJob job = grid.jobs[task.job];
    const Chunk& chunk = job.chunk;
    const TightLayout& layout = chunk.layout;
    const int item = 8 * (task.index * kThreads + thread_index());
    const bool is_long = item >= chunk.short_floats();
    const int offset = is_long ? item - chunk.short_floats() : item;
    const int length = is_long ? chunk.lines() : chunk.side();
    const int atom = offset / length;
    if (atom >= layout.rank) return;
    const int line = offset % length + (is_long ? chunk.first : 0);
    const size_t codes =
        (is_long ? layout.long_codes(atom) : layout.short_codes(atom)) + layout.code_bytes(line);
    const size_t gain_offset = layout.gains(line / Chunk::kBand) + atom;
    float* to = ranks.copies(is_long ? job.long_levels : job.short_levels) + offset;
    for (int i = 0; i < ranks.count; ++i) {
      const auto* payload = call.at<uint8_t>(chunk.location, ranks.first + i, 0);
      const int gain = is_long ? load(payload + gain_offset) : 1;
      uint64_t packed = 0;
      ATOMO_UNROLL
      for (int byte = 0; byte < 8; ++byte) {
        if (byte < layout.bits) packed |= uint64_t{load(payload + codes + byte)} << (8 * byte);
      }
      ATOMO_UNROLL
      for (int half = 0; half < 8; half += 4) {
        Quad<float> levels;
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j, packed >>= layout.bits) {
          const auto code = static_cast<int>(packed & ((1U << layout.bits) - 1));
          levels[j] = static_cast<float>((code - layout.levels()) * gain);
        }
        store_quad(to + int64_t{i} * layout.rank * length + half, levels);
      }
    }
  }
};

/// This is a thread's place in a chunk, for an output.
struct ChunkPlace {
  const TightLayout& layout;
  const ChunkQuad (&quads)[kRuns];

  ATOMO_DEVICE bool holds(int run, int j) const { return j < quads[run].count; }

  template <class T>
  ATOMO_DEVICE void read(const T* entries, Run<T, 4> (&runs)[kRuns]) const {
    repeat<kRuns>(
        [&](int run) { runs[run] = bit_cast<Run<T, 4>>(quads[run].read(layout, entries)); });
  }
  template <class T>
  ATOMO_DEVICE void write(T* entries, const Run<T, 4> (&runs)[kRuns]) const {
    repeat<kRuns>([&](int run) {
      if (quads[run].count > 0) quads[run].write(layout, bit_cast<Quad<T>>(runs[run]), entries);
    });
  }
};

/// Adds the ranks' terms to a tile in the CPU's order, with no fused operation. The last group
/// gives the sums to the output.
template <class Output>
struct AddTerms : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<ExpansionJob> grid;
  DecodeArgs call;
  RankGroup ranks;
  Output output;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const ExpansionJob job = grid.jobs[task.job];
    const Chunk& chunk = job.chunk;
    const TightLayout& layout = chunk.layout;
    const PayloadSum summation(call, chunk.location);
    float* running = ranks.sums + job.product;
    ChunkQuad quads[kRuns];
    Quad<float> sums[kRuns];
    for_each_entry([&](int run, int j) { sums[run][j] = summation.start(); });
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) {
      quads[run] = ChunkQuad::of(chunk, task.index, run);
      if (ranks.first > 0 && quads[run].count > 0)
        sums[run] = load_quad(running + quads[run].offset);
    }

    const int end = ranks.first + ranks.count;
    const float* products = ranks.copies(job.product);
    for (int rank = ranks.first; rank < smaller(end, summation.ranks()); ++rank) {
      const auto* payload = call.at<std::byte>(chunk.location, rank, 0);
      const auto* scales = call.at<float>(chunk.location, rank, layout.scales());
      const float weight = summation.weight(summation.header(rank));
      ATOMO_UNROLL
      for (int run = 0; run < kRuns; ++run) {
        const ChunkQuad& quad = quads[run];
        if (quad.count == 0) continue;
        const Quad<float> product = load_quad(products + quad.offset);
        const int band = (layout.is_wide() ? quad.column : quad.row) / Chunk::kBand;
        const float scale = weight * load(scales + band);
        const float row_size = quad.row_size(payload);
        const Quad<float> column_sizes = quad.column_sizes(layout, payload);
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) {
          sums[run][j] += TightLayout::term(product[j], scale, row_size, column_sizes[j]);
        }
      }
      products += chunk.area();
    }

    if (end < call.payloads.count) {
      ATOMO_UNROLL
      for (int run = 0; run < kRuns; ++run) {
        if (quads[run].count > 0) store_quad(running + quads[run].offset, sums[run]);
      }
      return;
    }
    Run<float, 4> runs[kRuns];
    for_each_entry([&](int run, int j) { runs[run][j] = sums[run][j]; });
    output(summation, ChunkPlace{layout, quads}, runs);
  }
};

}  // namespace atomo::cuda
