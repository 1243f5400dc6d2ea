// These kernels find the sizes of the rows and columns, for all the pieces of a batch at once.
#pragma once

#include "kernels/cuda/peak.h"
#include "methods/tight/layout.h"

namespace atomo::cuda {

/// A peak within 2^+-kTightSlack keeps a piece's squared norm in range.
inline constexpr int kTightSlack = 20;

/// A piece is cut into patches. One pass sums the squares in their rows, and the next the entries'
/// shares of those in their columns. Each patch also has a total from each pass.
struct SizesJob {
  static constexpr int kHeight = 64;
  static constexpr int kWidth = kBlockThreads;

  PieceLocation location;
  TightLayout layout;
  uint64_t* peak;  ///< It starts each step at zero.
  float* norm;     ///< This gets a power of two near the piece's norm.
  int64_t parts;   ///< The patches' sums start at this offset in the scratch memory.

  ATOMO_HD int rows() const { return static_cast<int>(layout.rows); }
  ATOMO_HD int columns() const { return static_cast<int>(layout.columns); }
  ATOMO_HD int across() const { return ceil_div(columns(), kWidth); }
  ATOMO_HD int down() const { return ceil_div(rows(), kHeight); }
  ATOMO_HD int patches() const { return across() * down(); }

  ATOMO_HD int64_t row_parts() const { return parts; }
  ATOMO_HD int64_t column_parts() const { return row_parts() + across() * rows(); }
  ATOMO_HD int64_t patch_parts(bool of_rows) const {
    return column_parts() + down() * columns() + (of_rows ? 0 : patches());
  }
  ATOMO_HD int64_t end() const { return patch_parts(false) + patches(); }
};

/// A block takes a patch, and a warp one row of it at a time.
template <bool kOfRows>
struct SquareLines : KernelBase {
  static constexpr int kWarps = kThreads / kLanes;
  static constexpr int kInLane = SizesJob::kWidth / kLanes;
  struct Shared {
    float of_columns[kWarps][SizesJob::kWidth];
    Collector<float> collector;
  };
  Grid<SizesJob> grid;
  EncodeArgs call;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SizesJob job = grid.jobs[task.job];
    const Peak peak = Peak::at(job.peak);
    if (peak.nothing_to_code()) return;
    const int x = task.index % job.across();
    const int y = task.index / job.across();
    const int left = x * SizesJob::kWidth;
    const int bottom = smaller(job.rows(), (y + 1) * SizesJob::kHeight);
    float* of_rows = scratch + job.row_parts();
    float of_columns[kInLane] = {};
    const EntryReader reader = EntryReader::of(call, job.location, peak.exponent(kTightSlack));
    reader.open([&](const auto* from, auto convert) {
      for (int row = y * SizesJob::kHeight + warp_index(); row < bottom; row += kWarps) {
        std::remove_cvref_t<decltype(*from)> raw[kInLane] = {};
        ATOMO_UNROLL
        for (int j = 0; j < kInLane; ++j) {
          const int column = left + j * kLanes + lane_index();
          if (column < job.columns()) raw[j] = load(from + row * job.columns() + column);
        }
        float weight = 1;
        if constexpr (!kOfRows) {
          float square = 0;
          for (int i = lane_index(); i < job.across(); i += kLanes) {
            square += load(of_rows + i * job.rows() + row);
          }
          weight = TightLayout::row_weight(warp_reduce(square, Add()));
        }
        float sum = 0;
        ATOMO_UNROLL
        for (int j = 0; j < kInLane; ++j) {
          const float value = convert(raw[j]);
          sum = fmaf(value, value, sum);
          of_columns[j] = fmaf(value * value, weight, of_columns[j]);
        }
        if constexpr (kOfRows) {
          sum = warp_reduce(sum, Add());
          if (lane_index() == 0) store(of_rows + x * job.rows() + row, sum);
        }
      }
    });
    ATOMO_UNROLL
    for (int j = 0; j < kInLane; ++j) {
      shared.of_columns[warp_index()][j * kLanes + lane_index()] = of_columns[j];
    }
    barrier();
    float sum = 0;
    for (const auto& of_warp : shared.of_columns) sum += of_warp[thread_index()];
    const int column = left + thread_index();
    if (!kOfRows && column < job.columns()) {
      store(scratch + job.column_parts() + y * job.columns() + column, sum);
    }
    const float total = shared.collector.reduce(sum, Add());
    if (thread_index() == 0) store(scratch + job.patch_parts(kOfRows) + task.index, total);
  }
};

/// Writes the LineSizes, with a thread for each line. They are zeros if there is nothing to code.
/// A piece's first block also writes its norm, its header, and the padding at its payload's end.
struct SizeLines : KernelBase {
  using Shared = Collector<float>;
  Grid<SizesJob> grid;
  EncodeArgs call;
  const float* scratch;

  ATOMO_HD static int blocks(const SizesJob& job) {
    return ceil_div(job.rows(), kThreads) + ceil_div(job.columns(), kThreads);
  }

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SizesJob job = grid.jobs[task.job];
    const Peak peak = Peak::at(job.peak);
    const int patches = peak.nothing_to_code() ? 0 : job.patches();
    const int row_blocks = ceil_div(job.rows(), kThreads);
    const bool of_rows = task.index < row_blocks;
    float own = 0;
    for (int i = thread_index(); i < patches; i += kThreads) {
      own += load(scratch + job.patch_parts(of_rows) + i);
    }
    const float total = shared.reduce(own, Add());

    const int lines = of_rows ? job.rows() : job.columns();
    const int line = (task.index - (of_rows ? 0 : row_blocks)) * kThreads + thread_index();
    uint32_t word = 0;
    if (line < lines && patches > 0) {
      const float* parts = scratch + (of_rows ? job.row_parts() : job.column_parts()) + line;
      const int count = of_rows ? job.across() : job.down();
      float square = 0;
      for (int i = 0; i < count; ++i) square += load(parts + i * lines);
      word = LineSizes::code(square / total, lines, line);
    }
    for (int distance = 1; distance < LineSizes::kInWord; distance *= 2) {
      word |= shuffle(word, lane_index() ^ distance);
    }
    if (line < lines && line % LineSizes::kInWord == 0) {
      const size_t offset = of_rows ? TightLayout::row_sizes() : job.layout.column_sizes();
      store(call.at<uint32_t>(job.location, offset) + line / LineSizes::kInWord, word);
    }

    if (task.index > 0) return;
    const size_t padding = job.layout.used_bytes() + thread_index();
    if (padding < job.layout.num_bytes())
      store(call.at<uint8_t>(job.location, padding), uint8_t{0});
    if (thread_index() > 0) return;
    store(job.norm, patches > 0 ? power_of_two<float>(ilogbf(total) / 2) : 1.0F);
    store_header(call.at<std::byte>(job.location, 0), peak.header(kTightSlack));
  }
};

}  // namespace atomo::cuda
