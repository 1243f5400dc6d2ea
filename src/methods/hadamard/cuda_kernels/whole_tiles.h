// These kernels code the whole tiles of common layers, with one warp for each block of the
// rotation.
#pragma once

#include "kernels/cuda/peak.h"
#include "methods/hadamard/cuda_kernels/job.h"
#include "methods/hadamard/cuda_kernels/warp_codes.h"
#include "methods/hadamard/cuda_kernels/warp_rows.h"

namespace atomo::cuda {

/// Clears each piece's peak, and leaves its key in the header, so that no warp has to derive it.
struct StartRotations : KernelBase {
  static constexpr int kThreads = kLanes;
  Grid<HadamardJob> grid;
  EncodeArgs call;
  uint64_t* peaks;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    if (thread_index() != 0) return;
    const Task task = own_task(grid);
    const HadamardJob& job = grid.jobs[task.job];
    store(peaks + task.job, uint64_t{0});
    store_header(call.at<std::byte>(job.location, 0),
                 HadamardLayout::with_key({}, call.rng(job.location)));
  }
};

struct WholeTileKernel : KernelBase {
  static constexpr int kWarps = kTile / HadamardLayout::kBlock;
  static constexpr int kThreads = kWarps * kLanes;
  static constexpr int kLeastBlocks = 4;
  struct Shared {
    WarpRotation of_warp[kWarps];
  };

  /// Returns whether these kernels can code a piece, given a base that is aligned to a quad of
  /// floats.
  static bool takes(const PieceLocation& location, const HadamardLayout& layout) {
    return location.dtype != DType::kFloat64 && layout.bits <= kMostWarpBits &&
           location.offset % static_cast<ptrdiff_t>(4 * size_of(location.dtype)) == 0 &&
           (layout.size_bytes == 0 || WarpRows::suit(layout.row_grid));
  }
};

/// Codes the entries as they are, with the exponent 0, and raises the piece's peak. In the rare
/// case that the peak then calls for another exponent, EncodeRotated codes these tiles again.
template <class T, int kRounds>
struct EncodeWholeTiles : WholeTileKernel {
  Grid<HadamardJob> grid;
  EncodeArgs call;
  uint64_t* peaks;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const HadamardJob job = grid.jobs[task.job];
    const HadamardLayout& layout = job.layout;
    const int block = task.index * kWarps + warp_index();
    WarpRotation& rotation = shared.of_warp[warp_index()];

    Run<T, 4> runs[kGroupRows];
    BlockPlace(block).read(reinterpret_cast<const T*>(call.base + job.location.offset), runs);
    LaneValues values;
    for_each_value<kGroupRows, 4>(
        [&](int row, int byte) { values[register_of(row, byte)] = widen(runs[row][byte]); });
    const WarpRotation::Signs signs =
        rotation.draw_signs(load_header(call.at<std::byte>(job.location, 0)), block);
    raise_peak(values, peaks + task.job);
    uint32_t step = 0;
    if (layout.size_bytes > 0) {
      auto* sizes = call.at<uint8_t>(job.location, job.sizes_of(block));
      step = WarpRows(layout.row_grid, block).equalise(values, sizes, layout.size_bytes);
    }
    rotation.rotate<kRounds>(signs, values);
    const HadamardLayout::Fit fit = write_codes(
        values, job.levels, layout.bits, call.at<uint32_t>(job.location, job.codes_of(block)));
    if (lane_index() != 0) return;
    store(call.at<uint32_t>(job.location, HadamardLayout::scales_offset()) + block,
          layout.scale_word(layout.scale(HadamardLayout::kBlock, fit), step));
  }

  ATOMO_DEVICE static void raise_peak(const LaneValues& values, uint64_t* peak) {
    uint32_t bits = 0;
    for_each_register([&](int r) { bits = larger(bits, magnitude_bits(values[r])); });
    bits = warp_max(bits);
    if (lane_index() == 0) atomic_max(peak, Peak::of(bit_cast<float>(bits)).bits);
  }
};

/// Undoes each rank's own rotation, adds in registers, and gives a block to the output once.
template <class Output, int kRounds>
struct DecodeWholeTiles : WholeTileKernel {
  Grid<HadamardJob> grid;
  DecodeArgs call;
  Output output;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const HadamardJob job = grid.jobs[task.job];
    const HadamardLayout& layout = job.layout;
    const int block = task.index * kWarps + warp_index();
    WarpRotation& rotation = shared.of_warp[warp_index()];
    const int part = layout.size_bytes > 0 ? WarpRows(layout.row_grid, block).own_part() : 0;
    const float level = level_of_lane(job.levels, layout.bits);
    const PayloadSum summation(call, job.location);

    Run<float, 4> sums[kGroupRows];
    for_each_value<kGroupRows, 4>([&](int row, int byte) { sums[row][byte] = summation.start(); });
    ATOMO_NO_UNROLL
    for (int rank = 0; rank < summation.ranks(); ++rank) {
      const PieceHeader header = summation.header(rank);
      const uint32_t scale_word =
          load(call.at<uint32_t>(job.location, rank, HadamardLayout::scales_offset()) + block);
      const float step = layout.scale_in(scale_word) * summation.weight(header);
      LaneValues values;
      expand_codes(call.at<uint32_t>(job.location, rank, job.codes_of(block)), layout.bits,
                   level * step, values);
      rotation.unrotate<kRounds>(rotation.draw_signs(header, block), values);
      if (layout.size_bytes > 0) {
        const auto* sizes = call.at<uint8_t>(job.location, rank, job.sizes_of(block));
        const uint32_t size_step = HadamardLayout::step_in(scale_word);
        WarpRows::scale(RowSizes::size(load(sizes + part / 2), part, size_step), values);
      }
      for_each_value<kGroupRows, 4>(
          [&](int row, int byte) { sums[row][byte] += values[register_of(row, byte)]; });
    }
    output(summation, BlockPlace(block), sums);
  }
};

}  // namespace atomo::cuda
