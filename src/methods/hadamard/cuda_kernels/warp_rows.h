// This finds and applies the RowSizes of a block that a warp holds in plane order. The rows must be
// made of whole *cells* of 32 entries. Lane c answers for cell c, whose entries lie in the four
// lanes of its group.
#pragma once

#include "methods/hadamard/cuda_kernels/warp_block.h"

namespace atomo::cuda {

class WarpRows {
 public:
  static constexpr int kCell = HadamardLayout::kBlock / kLanes;

  static constexpr bool suit(const RowGrid& rows) {
    return rows.length % kCell == 0 && rows.first_column % kCell == 0 && rows.length <= kLongestRow;
  }

  ATOMO_DEVICE WarpRows(const RowGrid& rows, int block) {
    const uint32_t length = static_cast<uint32_t>(rows.length) / kCell;
    const uint32_t column =
        (static_cast<uint32_t>(rows.first_column) / kCell + block * kLanes) % length;
    cells_ = {kLanes, static_cast<int>(length - column), static_cast<int>(length)};
    part_ = static_cast<int>((column + lane_index()) / length);
  }

  /// Writes the block's codes to `sizes`, divides its rows by them, and returns their step.
  ATOMO_DEVICE uint32_t equalise(LaneValues& values, uint8_t* sizes, int size_bytes) const {
    const uint32_t level = own_level(values);
    const uint32_t highest = warp_max(level);
    const uint32_t step = RowSizes::step(warp_max(level == 0 ? 0 : highest - level));
    const uint32_t code = RowSizes::code(level, highest, step);
    const auto code_of = [&](int part) {
      const int cell = cells_.begin(part);
      const uint32_t of_cell = shuffle(code, cell);
      return cell < kLanes ? of_cell : 0;
    };
    const uint32_t even = code_of(2 * lane_index());
    const uint32_t odd = code_of(2 * lane_index() + 1);
    if (lane_index() < size_bytes)
      store(sizes + lane_index(), static_cast<uint8_t>(even | odd << 4));
    scale(RowSizes::inverse(RowSizes::size(code, 0, step)), values);
    return step;
  }

  /// Returns the part that the lane's cell lies in.
  ATOMO_DEVICE int own_part() const { return part_; }

  /// Multiplies each cell by the factor that its lane gives.
  ATOMO_DEVICE static void scale(float own, LaneValues& values) {
    float factors[kGroupCells];
    ATOMO_UNROLL
    for (int cell = 0; cell < kGroupCells; ++cell) {
      factors[cell] = shuffle(own, own_group() * kGroupCells + cell);
    }
    for_each_register([&](int r) { values[r] *= factors[cell_of(r)]; });
  }

 private:
  // This keeps all counts of cells within an int.
  static constexpr int64_t kLongestRow = 1 << 29;
  static constexpr int kGroupCells = HadamardLayout::kGroup / kCell;

  // Returns the cell within its group that a register belongs to.
  ATOMO_DEVICE static int cell_of(int r) { return r % kGroupRows * HadamardLayout::kRow / kCell; }

  ATOMO_DEVICE static float squares_of_own_cell(const LaneValues& values) {
    float squares[kGroupCells] = {};
    for_each_register(
        [&](int r) { squares[cell_of(r)] = fmaf(values[r], values[r], squares[cell_of(r)]); });
    // Two lanes each keep one of two sums, and give the other away.
    const auto trade = [](float first, float second, int distance) {
      const bool keeps_first = (lane_index() & distance) == 0;
      return (keeps_first ? first : second) +
             shuffle(keeps_first ? second : first, lane_index() ^ distance);
    };
    const float early = trade(squares[0], squares[1], 1);
    return trade(early, trade(squares[2], squares[3], 1), 2);
  }

  // A running sum over the part's lanes leaves its total in the last of them.
  ATOMO_DEVICE uint32_t own_level(const LaneValues& values) const {
    const int begin = cells_.begin(part_);
    const int end = cells_.begin(part_ + 1);
    float squares = squares_of_own_cell(values);
    ATOMO_UNROLL
    for (int distance = 1; distance < kLanes; distance *= 2) {
      const float before = shuffle(squares, lane_index() - distance);
      if (lane_index() - distance >= begin) squares += before;
    }
    return RowSizes::level(shuffle(squares, end - 1), (end - begin) * kCell);
  }

  RowParts cells_ = {};  // These parts count cells, not entries.
  int part_ = 0;
};

}  // namespace atomo::cuda
