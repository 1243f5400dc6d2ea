#pragma once

#include "kernels/cuda/factor.h"
#include "kernels/cuda/tile.h"
#include "methods/spectral/layout.h"

namespace atomo::cuda {

/// Expands and adds all ranks' atoms in the CPU's order, with no fused operation, and writes the
/// gradient once. A thread takes one column of a band of rows, so each right factor is loaded once
/// for the band, and a warp's loads of the left factors are the same address.
struct DecodeTriplets : KernelBase {
  static constexpr int kBand = 8;
  static constexpr int kLeastBlocks = 2;
  Grid<Placed<SpectralLayout>> grid;
  DecodeArgs call;

  ATOMO_HD static int64_t threads(const SpectralLayout& layout) {
    return ceil_div<int64_t>(layout.rows, kBand) * layout.columns;
  }

  template <class Body>
  ATOMO_DEVICE static void for_each_row(const Body& body) {
    ATOMO_UNROLL
    for (int i = 0; i < kBand; ++i) body(i);
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job].location;
    const SpectralLayout layout = grid.jobs[task.job].layout;
    const auto columns = static_cast<int>(layout.columns);
    const int item = task.index * kThreads + thread_index();
    const int top = item / columns * kBand;
    const int column = item % columns;
    const int height = smaller(kBand, static_cast<int>(layout.rows) - top);
    if (height <= 0) return;

    const PayloadSum summation(call, location);
    float sums[kBand];
    for_each_row([&](int i) { sums[i] = summation.start(); });
    for (int rank = 0; rank < summation.ranks(); ++rank) {
      const PieceHeader header = summation.header(rank);
      const auto* body = call.at<float>(location, rank, sizeof(PieceHeader));
      uint32_t row_sizes = LineSizes::kOnes;
      uint32_t column_sizes = LineSizes::kOnes;
      if (layout.balanced) {
        const auto* sizes = reinterpret_cast<const uint32_t*>(body);
        row_sizes = load(sizes + top / LineSizes::kInWord);
        column_sizes = load(sizes + layout.column_sizes() + column / LineSizes::kInWord);
      }
      float values[kBand] = {};
      for (uint32_t atom = 0; atom < header.atoms; ++atom) {
        if (layout.left().rounded()) {
          static_assert(kBand == 8);
          const EightEntries left(layout.left(), body + layout.left_factor(atom), top);
          const float right = entry_of(layout.right(), body + layout.right_factor(atom), column) *
                              LineSizes::size(column_sizes, column);
          for_each_row(
              [&](int i) { values[i] += left[i] * LineSizes::size(row_sizes, i) * right; });
          continue;
        }
        // A short band reads on into the right factor or the payload's tail, and drops the result.
        static_assert(kBand * sizeof(float) <= SpectralLayout::kTailBytes);
        const float* left = body + layout.left_factor(atom) + top;
        const float right = load(body + layout.right_factor(atom) + column);
        for_each_row([&](int i) { values[i] += load(left + i) * right; });
      }
      if (header.rows > 0) add_rows(layout, header, body, top, column, values);
      const float weight = summation.weight(header);
      for_each_row([&](int i) { sums[i] += weight * values[i]; });
    }
    summation.open([&](auto* to, auto convert) {
      for_each_row([&](int i) {
        if (i < height) store(to + (top + i) * columns + column, convert(sums[i]));
      });
    });
  }

  ATOMO_DEVICE static float row_value(const SpectralLayout& layout, const PieceHeader& header,
                                      const float* body, int slot, int column) {
    if (layout.right().rounded())
      return entry_of(layout.right(), body + layout.row_factor(header, slot), column);
    const QuantisedLayout quantiser = layout.row_quantiser();
    const auto* codes = reinterpret_cast<const uint8_t*>(body + layout.row_codes(header, slot));
    const float scale = load(body + layout.row_scales(header) + slot);
    return LevelStep::of(quantiser, scale, 1).value(quantiser, load(codes + column));
  }

  ATOMO_DEVICE static void add_rows(const SpectralLayout& layout, const PieceHeader& header,
                                    const float* body, int top, int column,
                                    float (&values)[kBand]) {
    const auto* indices = reinterpret_cast<const uint32_t*>(body + layout.row_indices(header));
    const auto count = static_cast<int>(header.rows);
    for (int slot = count_below(indices, 1, count, top); slot < count; ++slot) {
      const int row = static_cast<int>(load(indices + slot)) - top;
      if (row >= kBand) return;
      const float value = row_value(layout, header, body, slot, column);
      for_each_row([&](int i) { values[i] = i == row ? values[i] + value : values[i]; });
    }
  }
};

}  // namespace atomo::cuda
