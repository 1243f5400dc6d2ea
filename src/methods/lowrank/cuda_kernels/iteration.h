// The host cannot see whether a start is cold, so it always queues two steps of the iteration, and
// the blocks of the first leave at once where the start is warm. That first step is called `extra`.
#pragma once

#include "kernels/cuda/factor.h"
#include "kernels/cuda/peak.h"
#include "kernels/cuda/random.h"
#include "methods/lowrank/layout.h"

namespace atomo::cuda {

/// Each row of P, Q and Z is one atom's factor.
struct LowRankJob {
  PieceLocation location;
  LowRankLayout layout;
  // `peak` and `is_warm` start each step at zero.
  uint64_t* peak;
  uint64_t* is_warm;

  float* warm;  ///< Without feedback this is scratch, which carries the first step into the second.
  float* p;
  float* q;
  float* z;
  float* parts;  ///< A product's partial sums lie here, one span after another.

  ATOMO_HD int rows() const { return static_cast<int>(layout.atoms.rows); }
  ATOMO_HD int columns() const { return static_cast<int>(layout.atoms.columns); }
  ATOMO_DEVICE EntryReader reader(const EncodeArgs& call) const {
    return EntryReader::of(call, location, Peak::at(peak).exponent(LowRankLayout::kSlack));
  }
  ATOMO_DEVICE bool skips(bool extra) const {
    return Peak::at(peak).nothing_to_code() || (extra && load(is_warm) != 0);
  }
};

/// Writes Q, with four entries for each thread.
struct StartIteration : KernelBase {
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const int quad = task.index * kThreads + thread_index();
    const auto count = static_cast<int>(job.layout.warm_floats());
    if (4 * quad >= count || Peak::at(job.peak).nothing_to_code()) return;
    const Quad<uint32_t> words = four_words(call.rng(job.location).words(RngStream::kSketch), quad);
    bool is_warm = false;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      const int i = 4 * quad + j;
      if (i >= count) break;
      const float warm = extra && job.location.warm == nullptr ? 0 : load(job.warm + i);
      is_warm |= warm != 0;
      store(job.q + i, LowRankLayout::jitter(words[j]) + job.layout.warm_gain() * warm);
    }
    if (extra && is_warm && load(job.is_warm) == 0) atomic_max(job.is_warm, 1);
  }
};

/// Computes partial sums of P = Q X'. A warp takes a span of four rows, and four atoms at a time.
struct MultiplyRows : KernelBase {
  static constexpr int kLeastBlocks = 2;
  static constexpr int kSpan = 1024;
  static constexpr int kHeight = 4 * kThreads / kLanes;
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_HD static int spans(const LowRankJob& job) { return ceil_div(job.columns(), kSpan); }
  ATOMO_HD static int blocks(const LowRankJob& job) {
    return spans(job) * ceil_div(job.rows(), kHeight);
  }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const int rows = job.rows();
    const int columns = job.columns();
    const int rank = job.layout.rank();
    const int span = task.index % spans(job);
    const int top = task.index / spans(job) * kHeight + 4 * warp_index();
    if (top >= rows || job.skips(extra)) return;
    const float* q = job.q;
    for (int atom = 0; atom < rank; atom += 4) {
      Quad<float> sums[4] = {};
      job.reader(call).open([&](const auto* from, auto convert) {
        const int end = smaller(columns, (span + 1) * kSpan);
        for (int column = span * kSpan + lane_index(); column < end; column += kLanes) {
          Quad<float> values;
          Quad<float> weights;
          ATOMO_UNROLL
          for (int i = 0; i < 4; ++i) {
            values[i] = top + i < rows ? convert(load(from + (top + i) * columns + column)) : 0;
            weights[i] = atom + i < rank ? load(q + (atom + i) * columns + column) : 0;
          }
          for_each_entry(
              [&](int k, int i) { sums[k][i] = fmaf(weights[k], values[i], sums[k][i]); });
        }
      });
      ATOMO_UNROLL
      for (int k = 0; k < 4; ++k) {
        if (atom + k >= rank) break;
        const Quad<float> total = warp_reduce(sums[k], [](Quad<float> a, Quad<float> b) {
          return Quad<float>{{a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]}};
        });
        ATOMO_UNROLL
        for (int i = 0; i < 4; ++i) {
          if (lane_index() != i || top + i >= rows) continue;
          store(job.parts + (span * rank + atom + k) * rows + top + i, total[i]);
        }
      }
    }
  }
};

/// Computes partial sums of Z = P X. A thread takes a span of one column, and four atoms at a time.
struct MultiplyColumns : KernelBase {
  static constexpr int kSpan = 128;
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_HD static int spans(const LowRankJob& job) { return ceil_div(job.rows(), kSpan); }

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const int rows = job.rows();
    const int columns = job.columns();
    const int rank = job.layout.rank();
    const int item = task.index * kThreads + thread_index();
    const int span = item / columns;
    const int column = item % columns;
    if (span >= spans(job) || job.skips(extra)) return;
    const float* p = job.p;
    for (int atom = 0; atom < rank; atom += 4) {
      Quad<float> sums = {};
      job.reader(call).open([&](const auto* from, auto convert) {
        for (int row = span * kSpan; row < smaller(rows, (span + 1) * kSpan); ++row) {
          const float value = convert(load(from + row * columns + column));
          ATOMO_UNROLL
          for (int k = 0; k < 4; ++k) {
            if (atom + k < rank) sums[k] = fmaf(load(p + (atom + k) * rows + row), value, sums[k]);
          }
        }
      });
      ATOMO_UNROLL
      for (int k = 0; k < 4; ++k) {
        if (atom + k < rank)
          store(job.parts + (span * rank + atom + k) * columns + column, sums[k]);
      }
    }
  }
};

/// Adds up the partial sums of P or Z, with one entry for each thread.
struct SumSpans : KernelBase {
  Grid<LowRankJob> grid;
  bool extra;
  bool left;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const int size = job.layout.rank() * (left ? job.rows() : job.columns());
    const int spans = left ? MultiplyRows::spans(job) : MultiplyColumns::spans(job);
    const int i = task.index * kThreads + thread_index();
    if (i >= size || job.skips(extra)) return;
    float sum = 0;
    for (int span = 0; span < spans; ++span) sum += load(job.parts + span * size + i);
    store((left ? job.p : job.z) + i, sum);
  }
};

/// One block works on vectors in global memory with this. A thread touches only its own entries.
struct FactorWork {
  Collector<float> collector;

  ATOMO_DEVICE float dot(const float* a, const float* b, int length) {
    float sum = 0;
    for (int i = thread_index(); i < length; i += kBlockThreads) {
      sum = fmaf(load(a + i), load(b + i), sum);
    }
    return collector.reduce(sum, Add());
  }
  ATOMO_DEVICE static void scale(const float* from, float factor, int length, float* to) {
    for (int i = thread_index(); i < length; i += kBlockThreads)
      store(to + i, factor * load(from + i));
  }
  /// Writes zeros where the squared norm is not above `least_square`.
  ATOMO_DEVICE void normalise(const float* from, float least_square, int length, float* to) {
    const float square = dot(from, from, length);
    scale(from, square > least_square ? 1 / sqrtf(square) : 0, length, to);
  }
  /// Writes a factor's words, and what a decoder will see.
  ATOMO_DEVICE static void round(const FactorLayout& layout, const float* values, float* words,
                                 float* seen) {
    if (!layout.rounded()) {
      scale(values, 1, static_cast<int>(layout.length), words);
      return scale(values, 1, static_cast<int>(layout.length), seen);
    }
    constexpr uint32_t kHalf = FactorLayout::kNearest;
    const auto nearest = [](int /*entry*/) { return Quad<uint32_t>{{kHalf, kHalf, kHalf, kHalf}}; };
    round_factor(layout, values, nearest, words, seen);
  }
};

/// One block for each piece makes P orthonormal, as cpu::orthonormalise does, and rounds it.
struct FinishLeft : KernelBase {
  static constexpr int kLeastBlocks = 1;
  using Shared = FactorWork;
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const LowRankJob& job = grid.jobs[own_task(grid).job];
    if (job.skips(extra)) return;
    const int rows = job.rows();
    for (int k = 0; k < job.layout.rank(); ++k) {
      float* own = job.p + k * rows;
      for (int turn = 0; turn < (k == 0 ? 1 : 2); ++turn) {
        for (int j = 0; j < k; ++j) {
          const float* other = job.p + j * rows;
          const float overlap = shared.dot(own, other, rows);
          for (int i = thread_index(); i < rows; i += kThreads) {
            store(own + i, fmaf(-overlap, load(other + i), load(own + i)));
          }
        }
        shared.normalise(own, turn == 0 ? 0x1p-120F : 0.25F, rows, own);
      }
    }
    const SpectralLayout& atoms = job.layout.atoms;
    auto* body = call.at<float>(job.location, sizeof(PieceHeader));
    for (int k = 0; k < job.layout.rank(); ++k) {
      FactorWork::round(atoms.left(), job.p + k * rows, body + atoms.left_factor(k),
                        job.p + k * rows);
    }
  }
};

/// One block for each piece writes the warm start and, in the last step, the rest of the payload.
struct FinishRight : KernelBase {
  static constexpr int kLeastBlocks = 1;
  struct Shared {
    FactorWork work;
    float gram[kMaxRank * kMaxRank];
    float along[kMaxRank];
    float gains[kMaxRank];
  };
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const SpectralLayout& atoms = job.layout.atoms;
    const int rank = job.skips(extra) ? 0 : job.layout.rank();
    const int rows = job.rows();
    const int columns = job.columns();
    for (int k = 0; k < rank; ++k) {
      shared.work.normalise(job.z + k * columns, 0x1p-120F, columns, job.warm + k * columns);
    }
    if (extra) return;

    auto* body = call.at<float>(job.location, sizeof(PieceHeader));
    for (int k = 0; k < rank; ++k) {
      float* right = job.q + k * columns;
      FactorWork::round(atoms.right(), job.z + k * columns, body + atoms.right_factor(k), right);
      const float along = shared.work.dot(job.z + k * columns, right, columns);
      if (thread_index() == 0) shared.along[k] = along;
      for (int j = 0; j <= k; ++j) {
        const float lefts = shared.work.dot(job.p + k * rows, job.p + j * rows, rows);
        const float both = lefts * shared.work.dot(right, job.q + j * columns, columns);
        if (thread_index() == 0) shared.gram[k * rank + j] = shared.gram[j * rank + k] = both;
      }
    }
    PieceHeader header = Peak::at(job.peak).header(LowRankLayout::kSlack);
    header.atoms = rank;
    if (thread_index() == 0) {
      fit_gains(shared.gram, shared.along, rank, shared.gains);
      store_header(call.at<std::byte>(job.location, 0), header);
    }
    barrier();
    for (int k = 0; k < rank; ++k) {
      float* floats = body + atoms.left_factor(k);
      FactorWork::scale(floats, shared.gains[k], static_cast<int>(atoms.left().floats()), floats);
    }
    zero_words(reinterpret_cast<uint32_t*>(body), atoms.used_words(header),
               static_cast<int64_t>(atoms.num_bytes() - sizeof(PieceHeader)) / 4, task);
  }
};

}  // namespace atomo::cuda
