// These kernels add all ranks' outer products in registers, and touch the gradient once. They give
// the same bits, and differ in how a thread gets the entries of the factors.
#pragma once

#include "kernels/cuda/factor_payload.h"

namespace atomo::cuda {

/// Decodes a thread's one patch, where `part_of(payload, atom)` reads the factors.
template <int kHeight, int kWidth, int kStep, class Output, class PartOf>
ATOMO_DEVICE void decode_patch(const FactorJob& job, const DecodeArgs& call, const Output& output,
                               const Patch<kHeight, kWidth, kStep>& patch, const PartOf& part_of) {
  const PayloadSum summation(call, job.location);
  PatchValues<kHeight, kWidth> sums = {};
  for_each_payload(job, call, summation, [&](const FactorPayload& payload, float weight) {
    PatchValues<kHeight, kWidth> values = {};
    if (payload.atoms() > 0) {
      values = sum_of_atoms<kHeight, kWidth>(payload.atoms(),
                                             [&](int atom) { return part_of(payload, atom); });
    }
    payload.add_rows(payload.first_slot(patch), patch, values);
    sums.add(weight, values);
  });
  output(summation, patch, sums.rows);
}

/// A block takes a tile of a matrix, and unpacks the tile's part of each factor once, into shared
/// memory. A warp takes 16 rows, as two patches of eight, and a lane four columns.
struct Tiles {
  static constexpr int kThreads = 128;
  static constexpr int kPatches = 2;
  static constexpr int kRows = kThreads / kLanes * kPatches * 8;
  static constexpr int kColumns = kLanes * 4;
  static constexpr int kMostAtoms = 32;

  /// A piece must fill at least a quarter of each side of a tile.
  static bool suit(const FactorJob& job) {
    return !job.balanced && job.slots <= kMostAtoms && job.rows >= kRows / 4 &&
           job.columns >= kColumns / 4;
  }
  ATOMO_HD static uint32_t across(const FactorJob& job) {
    return ceil_div<uint32_t>(job.columns, kColumns);
  }
  static uint32_t blocks(const FactorJob& job) { return ceil_div(job.rows, kRows) * across(job); }
};

template <class Output>
struct DecodeTiles : KernelBase {
  static constexpr int kThreads = Tiles::kThreads;
  static constexpr int kLeastBlocks = 3;
  static constexpr int kLeftEights = Tiles::kRows / 8;
  static constexpr int kEights = kLeftEights + Tiles::kColumns / 8;
  static constexpr int kQuads = 2 * kEights;
  struct Shared {
    /// Each atom has its left entries, and then its right ones.
    Run<float, 4> entries[Tiles::kMostAtoms * kQuads];
  };
  Grid<FactorJob> grid;
  DecodeArgs call;
  Output output;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const FactorJob& job = grid.jobs[task.job];
    const auto tile = static_cast<uint32_t>(task.index);
    const auto top = static_cast<int>(tile / Tiles::across(job) * Tiles::kRows);
    const auto left = static_cast<int>(tile % Tiles::across(job) * Tiles::kColumns);
    const auto band = [&](int k) { return warp_index() * Tiles::kPatches + k; };
    const auto patch = [&](int k) {
      return Patch<8, 4>::within(job.rows, job.columns, top + 8 * band(k), left + 4 * lane_index());
    };

    const PayloadSum summation(call, job.location);
    PatchValues<8, 4> sums[Tiles::kPatches] = {};
    for_each_payload(job, call, summation, [&](const FactorPayload& payload, float weight) {
      int slot = payload.first_slot(patch(0));
      barrier();
      unpack(job, payload, top, left, shared);
      barrier();
      repeat<Tiles::kPatches>([&](int k) {
        const Run<float, 4>* lefts = shared.entries + 2 * band(k);
        const Run<float, 4>* rights = shared.entries + 2 * kLeftEights + lane_index();
        auto values = sum_of_atoms<8, 4>(payload.atoms(), [&](int atom) {
          const Run<float, 4> of_rows[] = {lefts[atom * kQuads], lefts[atom * kQuads + 1]};
          AtomPart<8, 4> part;
          repeat<8>([&](int i) { part.left[i] = of_rows[i / 4][i % 4]; });
          part.right = rights[atom * kQuads];
          return part;
        });
        slot = payload.add_rows(slot, patch(k), values);
        sums[k].add(weight, values);
      });
    });
    repeat<Tiles::kPatches>([&](int k) { output(summation, patch(k), sums[k].rows); });
  }

  /// A thread unpacks eight entries at a time. A payload without atoms gets one of zeros.
  ATOMO_DEVICE static void unpack(const FactorJob& job, const FactorPayload& payload, int top,
                                  int left, Shared& shared) {
    ATOMO_NO_UNROLL
    for (int item = thread_index(); item < larger(payload.atoms(), 1) * kEights; item += kThreads) {
      const auto atom = static_cast<int>(static_cast<uint32_t>(item) / kEights);
      const int eight = item - atom * kEights;
      const bool of_rows = eight < kLeftEights;
      const int length = of_rows ? job.rows : job.columns;
      const int first = of_rows ? top + 8 * eight : left + 8 * (eight - kLeftEights);
      Run<float, 8> values = {};
      if (first < length && payload.atoms() > 0) {
        const float* words = of_rows ? payload.left(atom) : payload.right(atom);
        values = eight_entries(job.factor(length), words, first);
      }
      repeat<2>([&](int half) {
        Run<float, 4> quad;
        repeat<4>([&](int j) { quad[j] = values[4 * half + j]; });
        shared.entries[2 * item + half] = quad;
      });
    }
  }
};

/// This suits the paper's fold of a convolution, which has few columns and an even number of them.
/// A strip is kHeight slices of kStep rows. Consecutive threads take consecutive pairs of entries
/// in the first slice, and the same pair in every other. They read unrounded factors where those
/// lie.
struct Strips {
  static constexpr int kHeight = 16;
  static constexpr int kStep = 16;
  static constexpr int kRows = kHeight * kStep;

  static bool suit(const FactorJob& job) {
    return !job.rounded() && job.rows >= kRows && job.columns % 2 == 0 &&
           job.columns < Tiles::kColumns;
  }
  static int blocks(const FactorJob& job) {
    return ceil_div(ceil_div(job.rows, kRows) * kStep * job.columns / 2, kBlockThreads);
  }
};

template <class Output>
struct DecodeStrips : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<FactorJob> grid;
  DecodeArgs call;
  Output output;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    constexpr int kHeight = Strips::kHeight;
    constexpr int kStep = Strips::kStep;
    const Task task = own_task(grid);
    const FactorJob& job = grid.jobs[task.job];
    const uint32_t item = task.index * kThreads + thread_index();
    const uint32_t pairs = static_cast<uint32_t>(job.columns) / 2;
    const uint32_t line = item / pairs;
    const auto first = static_cast<int>(line / kStep * Strips::kRows + line % kStep);
    if (first >= job.rows) return;
    // The last strip's patches move up until they lie within the matrix, so no read needs a check.
    const int raised = kHeight - ceil_div(smaller(job.rows - first, Strips::kRows), kStep);
    using Place = Patch<kHeight, 2, kStep>;
    const Place patch = {first - raised * kStep, static_cast<int>(item % pairs * 2), job.columns,
                         ~Place::first_rows(raised)};
    decode_patch(job, call, output, patch, [&](const FactorPayload& payload, int atom) {
      const float* left = payload.left(atom) + patch.top;
      const float* right = payload.right(atom) + patch.left;
      AtomPart<kHeight, 2> part;
      repeat<kHeight>([&](int i) { part.left[i] = load(left + i * kStep); });
      repeat<2>([&](int j) { part.right[j] = load(right + j); });
      return part;
    });
  }
};

/// This takes any piece. A thread has one column of a band of eight rows, and unpacks both factors
/// for itself.
struct Bands {
  static int blocks(const FactorJob& job) {
    return ceil_div(ceil_div(job.rows, 8) * job.columns, kBlockThreads);
  }
};

template <class Output>
struct DecodeBands : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<FactorJob> grid;
  DecodeArgs call;
  Output output;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const FactorJob job = grid.jobs[task.job];
    const int item = task.index * kThreads + thread_index();
    const int top = item / job.columns * 8;
    const int column = item % job.columns;
    if (top >= job.rows) return;
    const auto patch = Patch<8, 1>::within(job.rows, job.columns, top, column);
    decode_patch(job, call, output, patch, [&](const FactorPayload& payload, int atom) {
      const float* right = payload.right(atom);
      AtomPart<8, 1> part = {eight_entries(job.factor(job.rows), payload.left(atom), top),
                             {job.rounded() ? entry_of(job.factor(job.columns), right, column)
                                            : load(right + column)}};
      if (job.balanced) {
        const auto* sizes = reinterpret_cast<const uint32_t*>(payload.body());
        const uint32_t of_rows = load(sizes + top / LineSizes::kInWord);
        const uint32_t of_columns =
            load(sizes + LineSizes::words(job.rows) + column / LineSizes::kInWord);
        repeat<8>([&](int i) { part.left[i] *= LineSizes::size(of_rows, i); });
        part.right[0] *= LineSizes::size(of_columns, column);
      }
      return part;
    });
  }
};

}  // namespace atomo::cuda
