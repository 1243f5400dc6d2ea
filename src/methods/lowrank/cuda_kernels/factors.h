// These kernels turn the sums of the two products into rounded factors, and finish the payload.
#pragma once

#include "methods/lowrank/cuda_kernels/job.h"

namespace atomo::cuda {

/// A block rounds kBlockThreads rows of one plane to the nearest levels, with a row for each
/// thread.
struct PlaneRounder {
  static constexpr int kWarpsAScale = FactorLayout::kBlock / kLanes;
  static constexpr int kMostWords = kBlockThreads * 8 / 32;
  static_assert(4 * kMostWords == kBlockThreads);

  Quad<uint32_t> largest[kBlockThreads / kLanes];
  uint32_t codes[4][kMostWords];

  /// Writes the plane's part of the factors, of which atom 0's lies at `words`, and returns what a
  /// decoder will see. A thread beyond the factor's length gives zeros.
  ATOMO_DEVICE Quad<float> round(const SpectralLayout& atoms, FactorLayout factor, float* words,
                                 int plane, int first_row, Quad<float> values) {
    const int row = first_row + thread_index();
    const int count = row < factor.length ? static_cast<int>(atoms.slots) - 4 * plane : 0;
    const auto stride = static_cast<int>(atoms.triplet_words());
    words += 4 * plane * stride;
    if (!factor.rounded()) {
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        if (j < count) store(words + j * stride + row, values[j]);
      }
      return values;
    }

    const int own_atom = thread_index() / kMostWords;
    const int own_word = thread_index() % kMostWords;
    codes[own_atom][own_word] = 0;
    const Quad<uint32_t> scales = find_scales(values);
    const QuantisedLayout quantiser = factor.quantiser();
    const int word = thread_index() * factor.bits / 32;
    const int shift = thread_index() * factor.bits % 32;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      if (j >= count) break;
      const auto scale = bit_cast<float>(scales[j]);
      if (row % FactorLayout::kBlock == 0) {
        store(words + j * stride + row / FactorLayout::kBlock, scale);
      }
      const uint32_t code =
          quantiser.code(values[j], quantiser.to_fixed_point(scale), FactorLayout::kNearest);
      shared_or(&codes[j][word], code << shift);
      if (shift + factor.bits > 32) shared_or(&codes[j][word + 1], code >> (32 - shift));
      values[j] = LevelStep::of(quantiser, scale, 1).value(quantiser, code);
    }
    barrier();
    const int place = first_row / 32 * factor.bits + own_word;
    if (4 * plane + own_atom < atoms.slots && own_word < kBlockThreads / 32 * factor.bits &&
        place < factor.code_words()) {
      store(reinterpret_cast<uint32_t*>(words + own_atom * stride + factor.blocks()) + place,
            codes[own_atom][own_word]);
    }
    return values;
  }

 private:
  ATOMO_DEVICE Quad<uint32_t> find_scales(const Quad<float>& values) {
    const auto each_larger = [](const Quad<uint32_t>& a, const Quad<uint32_t>& b) {
      return Quad<uint32_t>{
          {larger(a[0], b[0]), larger(a[1], b[1]), larger(a[2], b[2]), larger(a[3], b[3])}};
    };
    Quad<uint32_t> bits = {{magnitude_bits(values[0]), magnitude_bits(values[1]),
                            magnitude_bits(values[2]), magnitude_bits(values[3])}};
    bits = warp_reduce(bits, each_larger);
    if (lane_index() == 0) largest[warp_index()] = bits;
    barrier();
    ATOMO_UNROLL
    for (int i = 1; i < kWarpsAScale; ++i) bits = each_larger(bits, largest[warp_index() ^ i]);
    return bits;
  }
};

/// A block adds up one strip of P, and finds its overlaps.
struct SumLeft : KernelBase {
  static constexpr int kLeastBlocks = 2;
  Grid<LowRankJob> grid;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    if (job.skips(extra)) return;
    const SpanSums sums = job.left_product.sums;
    const ThinMatrix y = job.whitening.y;
    const int end = y.strip_end(task.index);
    for (int row = y.strip_begin(task.index) + thread_index(); row < end; row += kThreads) {
      for (int plane = 0; plane < y.planes; ++plane)
        store(y.at(plane, row), sums.total(plane, row));
    }
    barrier();
    write_overlaps(y, task.index, job.whitening.overlaps);
  }
};

/// One block for each piece finds the weights that make P orthonormal.
struct SolveLeft : KernelBase {
  using Shared = Whitening::Shared;
  Grid<LowRankJob> grid;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const LowRankJob& job = grid.jobs[own_task(grid).job];
    if (!job.skips(extra)) job.whitening.solve(shared);
  }
};

/// Makes P orthonormal and rounds it, with one quad for each thread.
struct RoundLeft : KernelBase {
  using Shared = PlaneRounder;
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  static int blocks(const LowRankJob& job) {
    return job.p.planes * ceil_div(job.p.length, kThreads);
  }

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    if (job.skips(extra)) return;
    const SpectralLayout& atoms = job.layout.atoms;
    const ThinMatrix p = job.p;
    const int plane = task.index % p.planes;
    const int first = task.index / p.planes * kThreads;
    const int row = first + thread_index();
    Quad<float> values = {};
    if (row < p.length) values = job.whitening.apply(plane, row);
    values = shared.round(atoms, atoms.left(), job.body(call) + atoms.left_factor(0), plane, first,
                          values);
    if (row < p.length) store(p.at(plane, row), values);
  }
};

/// A block adds up one strip of Z, rounds it, and finds the sums that the warm start and the gains
/// need. Each further block finds the overlaps of one strip of the rounded P.
struct RoundRight : KernelBase {
  static constexpr int kLeastBlocks = 2;
  struct Shared {
    PlaneRounder rounder;
    Collector<Quad<float>> collector;
  };
  Grid<LowRankJob> grid;
  EncodeArgs call;
  bool extra;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const bool is_left = task.index >= job.z.strips();
    if (job.skips(extra) || (extra && is_left)) return;
    const int strip = is_left ? task.index - job.z.strips() : task.index;
    for (int plane = 0; plane < job.z.planes && !is_left; ++plane) {
      round_strip(job, strip, plane, shared);
    }
    if (extra) return;
    barrier();
    write_overlaps(is_left ? job.p : job.q, strip, is_left ? job.p_overlaps : job.q_overlaps);
  }

  ATOMO_DEVICE void round_strip(const LowRankJob& job, int strip, int plane, Shared& shared) const {
    const SpectralLayout& atoms = job.layout.atoms;
    const ThinMatrix z = job.z;
    Quad<float> squares = {};
    Quad<float> along = {};
    for (int first = z.strip_begin(strip); first < z.strip_end(strip); first += kThreads) {
      const int row = first + thread_index();
      Quad<float> values = {};
      if (row < z.length) values = job.right_product.sums.total(plane, row);
      const Quad<float> seen = shared.rounder.round(
          atoms, atoms.right(), job.body(call) + atoms.right_factor(0), plane, first, values);
      squares = squares + values * values;
      along = along + values * seen;
      if (row >= z.length) continue;
      store(z.at(plane, row), values);
      store(job.q.at(plane, row), seen);
    }
    squares = shared.collector.reduce(squares, Add());
    along = shared.collector.reduce(along, Add());
    if (thread_index() != 0) return;
    store(job.z_squares + strip * z.planes + plane, squares);
    store(job.z_along_q + strip * z.planes + plane, along);
  }
};

/// Puts the atoms' gains into the left factors, and writes the header and the warm start. Every
/// block fits the same gains for itself, which spares a launch.
struct FinishPayload : KernelBase {
  static constexpr int kLeastBlocks = 2;
  struct Shared {
    float gram[kMaxRank * kMaxRank];
    float along[kMaxRank];
    float gains[kMaxRank];
    float inverse_norms[kMaxRank];
  };
  Grid<LowRankJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const LowRankJob& job = grid.jobs[task.job];
    const SpectralLayout& atoms = job.layout.atoms;
    const int rank = job.skips(false) ? 0 : job.layout.rank();
    PieceHeader header = Peak::at(job.peak).header(LowRankLayout::kSlack);
    header.atoms = rank;
    const int own = task.index * kThreads + thread_index();
    if (own == 0) store_header(call.at<std::byte>(job.location, 0), header);
    float* body = job.body(call);
    zero_words(reinterpret_cast<uint32_t*>(body), atoms.used_words(header),
               static_cast<int64_t>(atoms.num_bytes() - sizeof(PieceHeader)) / 4, task);

    fit(job, rank, shared);
    const int stride = task.count * kThreads;
    const auto floats = static_cast<int>(atoms.left().floats());
    for (int item = own; item < rank * floats; item += stride) {
      float* word = body + atoms.left_factor(item / floats) + item % floats;
      store(word, shared.gains[item / floats] * load(word));
    }
    float* warm = job.location.warm;
    if (warm == nullptr) return;
    const ThinMatrix z = job.z;
    for (int item = own; item < ceil_div(rank, 4) * z.length; item += stride) {
      const Quad<float> values = load(z.quads + item);
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        const int atom = item / z.length * 4 + j;
        if (atom >= rank) break;
        store(warm + atom * z.length + item % z.length, shared.inverse_norms[atom] * values[j]);
      }
    }
  }

  ATOMO_DEVICE static void fit(const LowRankJob& job, int rank, Shared& shared) {
    for (int item = thread_index(); item < rank * rank; item += kThreads) {
      const int i = item / rank;
      const int j = item % rank;
      if (j > i) continue;
      shared.gram[item] = shared.gram[j * rank + i] =
          sum_overlaps(job.p, job.p_overlaps, i, j) * sum_overlaps(job.q, job.q_overlaps, i, j);
    }
    if (const int plane = thread_index(); 4 * plane < rank) {
      const Quad<float> along = job.sum_strips(job.z_along_q, plane);
      const Quad<float> inverse_norms = job.inverse_norms(plane);
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) {
        shared.along[4 * plane + j] = along[j];
        shared.inverse_norms[4 * plane + j] = inverse_norms[j];
      }
    }
    barrier();
    if (thread_index() == 0) fit_gains(shared.gram, shared.along, rank, shared.gains);
    barrier();
  }
};

}  // namespace atomo::cuda
