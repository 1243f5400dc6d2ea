// These kernels make the operands of the encoder's products. TightLayout names the matrices.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/tight/cuda_kernels/chunk.h"
#include "methods/tight/cuda_kernels/sizes.h"

namespace atomo::cuda {

/// The encoder finds Q twice, and each pass has a Q and a Cholesky factorisation of its own.
inline constexpr int kPasses = 2;

struct SearchJob {
  Chunk chunk;
  // These belong to the piece, and lie in arrays over all pieces, as batched calls need.
  const uint64_t* peak;
  const float* norm;
  int* info[kPasses];
  float** gram_address;
  float** basis_address;

  // These are offsets in the scratch memory. The first two are the same for all of a piece's
  // chunks.
  int64_t basis[kPasses];
  int64_t gram;
  int64_t matrix;     ///< This is the chunk's part of Y,
  int64_t projected;  ///< and this its part of S, and later of Y Q.
  int64_t steps;      ///< Each band has a distance between levels for each atom.

  ATOMO_HD int gram_stride() const { return round_up(chunk.layout.rank, 4); }
  ATOMO_HD int gram_floats() const { return chunk.layout.rank * gram_stride(); }
};

/// Writes a tile of Y, which is zero if there is nothing to code.
struct BalanceChunks : KernelBase {
  Grid<SearchJob> grid;
  EncodeArgs call;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const Chunk chunk = job.chunk;
    const Peak peak = Peak::at(job.peak);
    const float norm = load(job.norm);
    const auto* payload = call.at<const std::byte>(chunk.location, 0);
    float* to = scratch + job.matrix;
    ChunkQuad quads[kRuns];
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) {
      quads[run] = ChunkQuad::of(chunk, task.index, run);
      if (peak.nothing_to_code()) quads[run].count = 0;
    }
    Quad<float> values[kRuns];
    const EntryReader reader = EntryReader::of(call, chunk.location, peak.exponent(kTightSlack));
    reader.open([&](const auto* from, auto convert) {
      ATOMO_UNROLL
      for (int run = 0; run < kRuns; ++run) {
        const auto raw = quads[run].read(chunk.layout, from);
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) values[run][j] = convert(raw[j]);
      }
    });
    ATOMO_UNROLL
    for (int run = 0; run < kRuns; ++run) {
      const ChunkQuad& quad = quads[run];
      if (quad.count > 0) {
        const float of_row = norm * quad.row_size(payload);
        const Quad<float> of_columns = quad.column_sizes(chunk.layout, payload);
        // A zero numerator would take the division's slow path.
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) values[run][j] *= 1 / (of_row * of_columns[j]);
      }
      if (quad.offset < chunk.area()) store_quad(to + quad.offset, values[run]);
    }
  }
};

/// Writes S, with a quad for each thread. Its values do not depend on how a piece is cut in chunks.
struct DrawSketch : KernelBase {
  Grid<SearchJob> grid;
  EncodeArgs call;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const Chunk& chunk = job.chunk;
    const int offset = 4 * (task.index * kThreads + thread_index());
    if (offset >= chunk.long_floats()) return;
    const int atom = offset / chunk.lines();
    const int line = chunk.first + offset % chunk.lines();
    const Quad<uint32_t> words = four_words(call.rng(chunk.location).words(RngStream::kSketch),
                                            int64_t{line} / 4 * chunk.layout.rank + atom);
    Quad<float> values;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      values[j] = static_cast<float>(static_cast<int32_t>(words[j])) * 0x1p-31F;
    }
    store_quad(scratch + job.projected + offset, values);
  }
};

/// Shifts a Gram matrix's diagonal, with a thread for each entry. The identity's entries stand in
/// for a column that is next to zero, which so stays as it is, and for what an earlier failure left
/// that is not finite. It also lists the matrices' addresses, since the scratch memory may move.
struct ShiftGram : KernelBase {
  Grid<SearchJob> grid;
  float* scratch;
  int pass;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const int offset = task.index * kThreads + thread_index();
    float* gram = scratch + job.gram;
    if (offset == 0) {
      store(job.gram_address, gram);
      store(job.basis_address, scratch + job.basis[pass]);
    }
    if (offset >= job.gram_floats()) return;
    const float value = load(gram + offset);
    const bool finite = magnitude_bits(value) < kInfinityBits;
    if (offset % (job.gram_stride() + 1) == 0) {
      const float shifted = value * (1 + job.chunk.layout.shift());
      store(gram + offset, finite && value >= TightLayout::kLeastSquare ? shifted : 1.0F);
    } else if (!finite) {
      store(gram + offset, 0.0F);
    }
  }
};

}  // namespace atomo::cuda
