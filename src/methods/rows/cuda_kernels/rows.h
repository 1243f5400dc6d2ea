// These kernels run before and after `entry`'s, which draw from the rows' norms.
#pragma once

#include "kernels/cuda/peak.h"
#include "methods/entry/cuda_kernels/sums.h"
#include "methods/rows/layout.h"

namespace atomo::cuda {

struct RowsJob {
  PieceLocation location;
  RowsLayout layout;
  uint64_t* peak;  ///< The peak starts each step at zero.
  float* norms;
  const std::byte* drawn;  ///< The draw is an `entry` payload.

  ATOMO_DEVICE EntryReader reader(const EncodeArgs& call) const {
    return EntryReader::of(call, location, Peak::at(peak).exponent(RowsLayout::kSlack));
  }
};

/// A warp takes a row. Its peak stands in for a norm whose squares are too small for float32.
struct MeasureRows : KernelBase {
  static constexpr int kRows = kThreads / kLanes;
  Grid<RowsJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const RowsJob& job = grid.jobs[task.job];
    const int row = task.index * kRows + warp_index();
    if (row >= job.layout.rows) return;
    const int columns = static_cast<int>(job.layout.columns);
    float squares = 0;
    float peak = 0;
    if (!Peak::at(job.peak).nothing_to_code()) {
      job.reader(call).open([&](const auto* from, auto convert) {
        for (int column = lane_index(); column < columns; column += kLanes) {
          const float value = convert(load(from + row * columns + column));
          squares = fmaf(value, value, squares);
          peak = larger(peak, fabsf(value));
        }
      });
    }
    const float norm = larger(sqrtf(warp_reduce(squares, Add())), warp_reduce(peak, Max()));
    if (lane_index() == 0) store(job.norms + row, norm);
  }
};

/// Writes the payload from the draw. A thread takes one word at a time.
struct WriteRows : KernelBase {
  Grid<RowsJob> grid;
  EncodeArgs call;

  ATOMO_HD static int words(const RowsLayout& layout) {
    return static_cast<int>((layout.num_bytes() - sizeof(PieceHeader)) / 4);
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const RowsJob& job = grid.jobs[task.job];
    PieceHeader header = Peak::at(job.peak).header(RowsLayout::kSlack);
    header.atoms = load_header(job.drawn).atoms;
    if (task.index == 0 && thread_index() == 0) {
      store_header(call.at<std::byte>(job.location, 0), header);
    }
    auto* out = call.at<uint32_t>(job.location, sizeof(header));
    const int columns = static_cast<int>(job.layout.columns);
    const int used = static_cast<int>(header.atoms) * (1 + columns);
    zero_words(out, used, words(job.layout), task);
    const EntryList list = {job.drawn};
    job.reader(call).open([&](const auto* from, auto convert) {
      ATOMO_NO_UNROLL
      for (int word = task.index * kThreads + thread_index(); word < used;
           word += task.count * kThreads) {
        const SampledEntry row = list[word / (1 + columns)];
        const int column = word % (1 + columns) - 1;
        if (column < 0) {
          store(out + word, row.index);
          continue;
        }
        const float value = convert(load(from + row.index * columns + column));
        store(out + word, bit_cast<uint32_t>(value * (row.value / load(job.norms + row.index))));
      }
    });
  }
};

/// This reads one rank's payload as a list of entries, for EntrySums.
struct RowList {
  const std::byte* payload;
  int columns;

  ATOMO_DEVICE const uint32_t* record(int slot) const {
    return reinterpret_cast<const uint32_t*>(payload + sizeof(PieceHeader)) + slot * (1 + columns);
  }
  ATOMO_DEVICE int bound(int tile, int side) const {
    const int entry = (tile + side) * kTile;
    const auto row = static_cast<uint32_t>(entry / columns);
    const auto atoms = static_cast<int>(load_header(payload).atoms);
    const int slot = count_below(record(0), 1 + columns, atoms, row);
    return slot * columns + (slot < atoms && load(record(slot)) == row ? entry % columns : 0);
  }
  ATOMO_DEVICE SampledEntry operator[](int place) const {
    const uint32_t* own = record(place / columns);
    const int column = place % columns;
    return {load(own) * columns + column, bit_cast<float>(load(own + 1 + column))};
  }
};

struct DecodeRows : KernelBase {
  using Shared = EntrySums;
  Grid<RowsJob> grid;
  DecodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const PieceLocation location = grid.jobs[task.job].location;
    const auto columns = static_cast<int>(grid.jobs[task.job].layout.columns);
    const PayloadSum summation(call, location);
    shared.add_up(summation, task.index, [&](int rank) {
      return RowList{call.at<std::byte>(location, rank, 0), columns};
    });
    shared.write(summation, task.index);
  }
};

}  // namespace atomo::cuda
