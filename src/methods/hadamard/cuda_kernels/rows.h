// These functions find and apply the RowSizes of a tile in shared memory. A block's threads call
// them together, after a barrier.
#pragma once

#include "kernels/cuda/tile.h"
#include "methods/hadamard/layout.h"

namespace atomo::cuda {

/// Multiplies each entry by `factor(block, part)`, where blocks count within the piece.
template <class Tile, class Factor>
ATOMO_DEVICE void scale_rows(const HadamardLayout& layout, int tile, Tile& entries,
                             const Factor& factor) {
  constexpr int kBlock = HadamardLayout::kBlock;
  constexpr int kEach = kTile / kBlockThreads;
  const int first = tile * kTile + thread_index() * kEach;
  if (first >= layout.entries) return;
  const RowParts parts = layout.row_parts(first / kBlock);
  const int end = smaller(first % kBlock + kEach, parts.entries);
  const int corner = first % kTile - first % kBlock;
  ATOMO_NO_UNROLL
  for (int entry = first % kBlock, part = parts.part_of(entry); entry < end; ++part) {
    const float own = factor(first / kBlock, part);
    for (const int stop = smaller(end, parts.begin(part + 1)); entry < stop; ++entry) {
      entries[corner + entry] *= own;
    }
  }
}

/// An encoder keeps this in shared memory.
struct RowSurvey {
  static constexpr int kBlock = HadamardLayout::kBlock;
  static constexpr int kBlocks = kTile / kBlock;
  static constexpr int kWarpsEach = kBlockThreads / kLanes / kBlocks;

  uint16_t levels[kBlocks][kBlock];
  uint32_t steps[kBlocks];

  /// Writes the tile's codes among the piece's `sizes`, and divides its rows by them.
  template <class Tile>
  ATOMO_DEVICE void equalise(const HadamardLayout& layout, int tile, Tile& entries,
                             uint8_t* sizes) {
    const int own = warp_index() / kWarpsEach;
    const int block = tile * kBlocks + own;
    const bool exists = block * kBlock < layout.entries;
    const RowParts parts = layout.row_parts(exists ? block : 0);
    if (exists) measure(parts, own, entries);
    barrier();
    if (exists && warp_index() % kWarpsEach == 0) {
      write(parts.count(), own, layout.size_bytes, sizes + block * layout.size_bytes);
    }
    barrier();
    scale_rows(layout, tile, entries, [&](int of_block, int part) {
      const uint8_t byte = load(sizes + of_block * layout.size_bytes + part / 2);
      return RowSizes::inverse(RowSizes::size(byte, part, steps[of_block % kBlocks]));
    });
  }

 private:
  // A warp takes a long part, and a thread a short one.
  template <class Tile>
  ATOMO_DEVICE void measure(const RowParts& parts, int own, Tile& entries) {
    const int width = parts.length >= kLanes ? kLanes : 1;
    const int thread = thread_index() % (kWarpsEach * kLanes);
    const int count = parts.count();
    ATOMO_NO_UNROLL
    for (int part = thread / width; part < count; part += kWarpsEach * kLanes / width) {
      const int begin = parts.begin(part);
      const int end = parts.begin(part + 1);
      float squares = 0;
      for (int entry = begin + thread % width; entry < end; entry += width) {
        const float value = entries[own * kBlock + entry];
        squares = fmaf(value, value, squares);
      }
      if (width > 1) squares = warp_reduce(squares, Add());
      if (thread % width == 0) {
        levels[own][part] = static_cast<uint16_t>(RowSizes::level(squares, end - begin));
      }
    }
  }

  ATOMO_DEVICE void write(int count, int own, int num_bytes, uint8_t* out) {
    uint32_t highest = 0;
    for (int part = lane_index(); part < count; part += kLanes) {
      highest = larger<uint32_t>(highest, levels[own][part]);
    }
    highest = warp_reduce(highest, Max());
    uint32_t span = 0;
    for (int part = lane_index(); part < count; part += kLanes) {
      if (levels[own][part] != 0) span = larger(span, highest - levels[own][part]);
    }
    const uint32_t step = RowSizes::step(warp_reduce(span, Max()));
    if (lane_index() == 0) steps[own] = step;
    const auto code = [&](int part) {
      return part < count ? RowSizes::code(levels[own][part], highest, step) : 0;
    };
    for (int byte = lane_index(); byte < num_bytes; byte += kLanes) {
      store(out + byte, static_cast<uint8_t>(code(2 * byte) | code(2 * byte + 1) << 4));
    }
  }
};

}  // namespace atomo::cuda
