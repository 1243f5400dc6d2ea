// These kernels code any tile of any piece. A block keeps its tile in shared memory, and a thread
// takes three or four stages of butterflies at a time in registers.
#pragma once

#include "kernels/cuda/output.h"
#include "kernels/cuda/peak.h"
#include "kernels/cuda/random.h"
#include "methods/hadamard/cuda_kernels/butterflies.h"
#include "methods/hadamard/cuda_kernels/job.h"
#include "methods/hadamard/cuda_kernels/rows.h"

namespace atomo::cuda {

/// A strip is entry j of each of a group's eight rows. One byte of a plane stands for it.
struct Strip {
  static constexpr int kRow = HadamardLayout::kRow;
  static constexpr int kGroup = HadamardLayout::kGroup;
  static constexpr int kInTile = kTile / 8;

  int index;  ///< The index counts within the tile.
  int tile_first;

  ATOMO_DEVICE int group() const { return index / kRow; }
  ATOMO_DEVICE int j() const { return index % kRow; }
  ATOMO_DEVICE int place(int row) const { return group() * kGroup + row * kRow + j(); }
  ATOMO_DEVICE int group_first() const { return tile_first + group() * kGroup; }
};

/// This holds one tile in shared memory. Its butterflies go in the order of cpu::RotationKernels.
struct RotatedTile {
  static constexpr int kGroups = kTile / Strip::kGroup;

  float entries[kTile + kTile / kLanes];
  Quad<uint32_t> signs[2][kGroups];

  /// The gaps spread a warp's strided accesses over the banks.
  ATOMO_DEVICE float& operator[](int place) { return entries[place + place / kLanes]; }

  /// Calls `body(strip)` for this thread's strips within the padded piece.
  template <class Body>
  ATOMO_DEVICE static void for_each_strip(const HadamardLayout& layout, int tile,
                                          const Body& body) {
    ATOMO_NO_UNROLL
    for (int index = thread_index(); index < Strip::kInTile; index += kBlockThreads) {
      const Strip strip = {index, tile * kTile};
      if (strip.group_first() < layout.entries) body(strip);
    }
  }

  ATOMO_DEVICE void draw_signs(const HadamardLayout& layout, const PieceHeader& header, int tile) {
    const int round = thread_index() / kGroups;
    const int group = thread_index() % kGroups;
    if (round >= layout.rounds() || tile * kTile + group * Strip::kGroup >= layout.entries) return;
    signs[round][group] = four_words(HadamardLayout::signs(header, round), tile * kGroups + group);
  }

  /// Applies one round, or its transpose, with a barrier before each of its steps.
  template <bool kTransposed>
  ATOMO_DEVICE void rotate(const HadamardLayout& layout, int tile, int round) {
    if (!kTransposed) mix_strips<false>(layout, tile, round);
    const int padded = smaller(kTile, static_cast<int>(layout.padded()) - tile * kTile);
    barrier();
    ATOMO_NO_UNROLL
    for (int item = thread_index(); item < kTile / 8; item += kBlockThreads) {
      const int first = item / Strip::kGroup * HadamardLayout::kBlock + item % Strip::kGroup;
      if (first < padded) mix_apart<8, Strip::kGroup>(first, padded);
    }
    barrier();
    if (Strip::kRow * thread_index() < padded) {
      mix_apart<Strip::kRow, 1>(Strip::kRow * thread_index(), padded);
    }
    if (kTransposed) mix_strips<true>(layout, tile, round);
  }

 private:
  // A butterfly lies within a block just if the aligned run that it spans lies within the piece.
  template <int kCount, int kStride>
  ATOMO_DEVICE void mix_apart(int first, int padded) {
    float v[kCount];
    ATOMO_UNROLL
    for (int k = 0; k < kCount; ++k)
      v[k] = first + k * kStride < padded ? (*this)[first + k * kStride] : 0;
    ATOMO_UNROLL
    for (int distance = kCount / 2; distance > 0; distance /= 2) {
      ATOMO_UNROLL
      for (int k = 0; k < kCount; ++k) {
        if ((k & distance) == 0 && first + (k | (2 * distance - 1)) * kStride < padded) {
          butterfly(v[k], v[k | distance]);
        }
      }
    }
    ATOMO_UNROLL
    for (int k = 0; k < kCount; ++k) (*this)[first + k * kStride] = v[k];
  }

  template <bool kFlipAfter>
  ATOMO_DEVICE void mix_strips(const HadamardLayout& layout, int tile, int round) {
    barrier();
    for_each_strip(layout, tile, [&](Strip strip) {
      const uint32_t plane = signs[round][strip.group()][strip.j() / 4] >> (strip.j() % 4 * 8);
      float v[8];
      ATOMO_UNROLL
      for (int k = 0; k < 8; ++k) v[k] = flip((*this)[strip.place(k)], kFlipAfter ? 0 : plane, k);
      mix<1, 2, 4>(v);
      ATOMO_UNROLL
      for (int k = 0; k < 8; ++k) (*this)[strip.place(k)] = flip(v[k], kFlipAfter ? plane : 0, k);
    });
  }
};

/// Finishes each piece once its peak is known. That leaves the header and the tail, unless the
/// whole tiles were coded with the wrong exponent.
struct EncodeRotated : KernelBase {
  using Fit = HadamardLayout::Fit;
  struct Shared {
    RotatedTile tile;
    Fit of_strip[Strip::kInTile];
    Fit of_group[RotatedTile::kGroups];
    RowSurvey rows;
  };
  Grid<HadamardJob> grid;
  EncodeArgs call;
  const uint64_t* peaks;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const HadamardJob job = grid.jobs[task.job];
    const HadamardLayout& layout = job.layout;
    const Peak peak = Peak::at(peaks + task.job);
    const PieceHeader header =
        HadamardLayout::with_key(peak.header(HadamardLayout::kSlack), call.rng(job.location));
    auto* scales = call.at<uint32_t>(job.location, HadamardLayout::scales_offset());
    if (task.index == 0 && thread_index() == 0) {
      store_header(call.at<std::byte>(job.location, 0), header);
      for (int64_t i = HadamardLayout::blocks_before(layout.padded()); i % 4 != 0; ++i) {
        store(scales + i, 0U);
      }
      for (size_t i = layout.used_bytes(); i < layout.num_bytes(); ++i) {
        store(call.at<uint8_t>(job.location, i), uint8_t{0});
      }
    }
    if (peak.nothing_to_code()) {
      return zero_words(call.at<uint32_t>(job.location, 0), sizeof(PieceHeader) / 4,
                        static_cast<int64_t>(layout.num_bytes() / 4), task);
    }
    const int first = header.exponent == 0 ? job.whole_tiles : 0;
    ATOMO_NO_UNROLL
    for (int tile = first + task.index; tile * kTile < layout.entries; tile += task.count) {
      code_tile(job, header, tile, shared);
    }
  }

  // One tile may follow another at once, since its first barrier comes before it writes any sums
  // or steps.
  ATOMO_DEVICE void code_tile(const HadamardJob& job, const PieceHeader& header, int tile,
                              Shared& shared) const {
    const HadamardLayout& layout = job.layout;
    auto* scales = call.at<uint32_t>(job.location, HadamardLayout::scales_offset());
    const ThreadEntries share = ThreadEntries::coalesced(tile);
    Quad<float> values[kRuns];
    EntryReader::of(call, job.location, header.exponent).read(share, values);
    for_each_entry(
        [&](int run, int j) { shared.tile[share.entry(run, j) % kTile] = values[run][j]; });
    if (layout.size_bytes > 0) {
      barrier();
      shared.rows.equalise(layout, tile, shared.tile,
                           call.at<uint8_t>(job.location, layout.sizes_offset()));
    }
    shared.tile.draw_signs(layout, header, tile);
    for (int round = 0; round < layout.rounds(); ++round) {
      shared.tile.rotate<false>(layout, tile, round);
    }
    barrier();

    RotatedTile::for_each_strip(layout, tile, [&](Strip strip) {
      float yy = 0;
      for (int k = 0; k < 8; ++k)
        yy = fmaf(shared.tile[strip.place(k)], shared.tile[strip.place(k)], yy);
      shared.of_strip[strip.index] = {yy, 0, 0};
    });
    sum_groups(layout, tile, shared);
    RotatedTile::for_each_strip(layout, tile, [&](Strip strip) { code(job, strip, shared); });
    sum_groups(layout, tile, shared);
    RotatedTile::for_each_strip(layout, tile, [&](Strip strip) {
      const int size = layout.block_size(strip.group_first());
      if (strip.j() != 0 || strip.group_first() % size != 0) return;
      const uint32_t step =
          layout.size_bytes > 0 ? shared.rows.steps[strip.place(0) / HadamardLayout::kBlock] : 0;
      store(scales + HadamardLayout::blocks_before(strip.group_first()),
            layout.scale_word(layout.scale(size, of_block(strip, size, shared)), step));
    });
  }

  ATOMO_DEVICE static Fit total(const Fit* parts, int count) {
    Fit sum = {};
    for (int i = 0; i < count; ++i) {
      sum = {sum.yy + parts[i].yy, sum.yq + parts[i].yq, sum.qq + parts[i].qq};
    }
    return sum;
  }
  ATOMO_DEVICE static Fit of_block(Strip strip, int size, const Shared& shared) {
    const int groups = size / Strip::kGroup;
    return total(shared.of_group + (strip.group() & -groups), groups);
  }
  ATOMO_DEVICE static void sum_groups(const HadamardLayout& layout, int tile, Shared& shared) {
    barrier();
    const int group = thread_index();
    if (group < RotatedTile::kGroups && tile * kTile + group * Strip::kGroup < layout.entries) {
      shared.of_group[group] = total(shared.of_strip + group * Strip::kRow, Strip::kRow);
    }
    barrier();
  }

  ATOMO_DEVICE void code(const HadamardJob& job, Strip strip, Shared& shared) const {
    const int bits = job.layout.bits;
    const int size = job.layout.block_size(strip.group_first());
    const float unit = sqrtf(of_block(strip, size, shared).yy / static_cast<float>(size));
    Fit& fit = shared.of_strip[strip.index];
    uint64_t planes = 0;  // Each plane takes one byte.
    for (int k = 0; k < 8; ++k) {
      const float value = shared.tile[strip.place(k)];
      planes |= bit_cast<uint32_t>(value) >> 31 << k;
      int node = 1;
      for (int depth = 1; depth < bits; ++depth) {
        const bool above = fabsf(value) > load(job.levels->threshold + node) * unit;
        planes |= uint64_t{above} << (8 * depth + k);
        node = 2 * node + above;
      }
      const float level = load(job.levels->level + node - (1 << (bits - 1)));
      fit.yq = fmaf(fabsf(value), level, fit.yq);
      fit.qq = fmaf(level, level, fit.qq);
    }
    auto* out =
        call.at<uint8_t>(job.location, job.layout.codes_offset(strip.group_first())) + strip.j();
    for (int depth = 0; depth < bits; ++depth) {
      store(out + depth * Strip::kRow, static_cast<uint8_t>(planes >> (8 * depth)));
    }
  }
};

/// This is a thread's place in a tile, for an output.
struct TilePlace {
  ThreadEntries share;
  int count;  ///< The piece has this many entries.

  ATOMO_DEVICE bool holds(int run, int j) const { return share.entry(run, j) < count; }

  template <class T>
  ATOMO_DEVICE void read(const T* entries, Run<T, 4> (&runs)[kRuns]) const {
    Quad<T> quads[kRuns];
    load_share(entries, count, share, quads);
    repeat<kRuns>([&](int run) { runs[run] = bit_cast<Run<T, 4>>(quads[run]); });
  }
  template <class T>
  ATOMO_DEVICE void write(T* entries, const Run<T, 4> (&runs)[kRuns]) const {
    Quad<T> quads[kRuns];
    repeat<kRuns>([&](int run) { quads[run] = bit_cast<Quad<T>>(runs[run]); });
    store_share(entries, count, share, quads);
  }
};

/// Undoes each rank's own rotation, adds in registers, and gives a tile to the output once.
template <class Output>
struct DecodeRotated : KernelBase {
  static constexpr int kLeastBlocks = 2;
  using Shared = RotatedTile;
  Grid<HadamardJob> grid;
  DecodeArgs call;
  Output output;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const HadamardJob job = grid.jobs[task.job];
    const HadamardLayout& layout = job.layout;
    const int tile = job.whole_tiles + task.index;
    const ThreadEntries share = ThreadEntries::coalesced(tile);
    const PayloadSum summation(call, job.location);
    Run<float, 4> sums[kRuns];
    for_each_entry([&](int run, int j) { sums[run][j] = summation.start(); });
    for (int rank = 0; rank < summation.ranks(); ++rank) {
      const PieceHeader header = summation.header(rank);
      if (rank > 0) barrier();
      shared.draw_signs(layout, header, tile);
      RotatedTile::for_each_strip(layout, tile, [&](Strip strip) {
        expand(job, rank, summation.weight(header), strip, shared);
      });
      for (int round = layout.rounds() - 1; round >= 0; --round) {
        shared.rotate<true>(layout, tile, round);
      }
      barrier();
      if (layout.size_bytes > 0) restore_sizes(job, rank, tile, shared);
      for_each_entry([&](int run, int j) {
        if (share.entry(run) < job.location.entries)
          sums[run][j] += shared[share.entry(run, j) % kTile];
      });
    }
    output(summation, TilePlace{share, job.location.entries}, sums);
  }

  ATOMO_DEVICE void restore_sizes(const HadamardJob& job, int rank, int tile,
                                  Shared& shared) const {
    const auto* scales = call.at<uint32_t>(job.location, rank, HadamardLayout::scales_offset());
    scale_rows(job.layout, tile, shared, [&](int block, int part) {
      const auto* sizes = call.at<uint8_t>(job.location, rank, job.layout.sizes_offset(block));
      return RowSizes::size(load(sizes + part / 2), part,
                            HadamardLayout::step_in(load(scales + block)));
    });
    barrier();
  }

  ATOMO_DEVICE void expand(const HadamardJob& job, int rank, float weight, Strip strip,
                           Shared& shared) const {
    const int first = strip.group_first();
    const auto* scales = call.at<uint32_t>(job.location, rank, HadamardLayout::scales_offset());
    const int64_t block = HadamardLayout::blocks_before(first & -job.layout.block_size(first));
    const float step = job.layout.scale_in(load(scales + block)) * weight;
    const auto* planes =
        call.at<uint8_t>(job.location, rank, job.layout.codes_offset(first)) + strip.j();
    int indices[8] = {};
    for (int depth = 1; depth < job.layout.bits; ++depth) {
      const int plane = load(planes + depth * Strip::kRow);
      ATOMO_UNROLL
      for (int k = 0; k < 8; ++k) indices[k] = 2 * indices[k] + (plane >> k & 1);
    }
    const uint32_t signs = load(planes);
    ATOMO_UNROLL
    for (int k = 0; k < 8; ++k) {
      shared[strip.place(k)] = flip(load(job.levels->level + indices[k]) * step, signs, k);
    }
  }
};

}  // namespace atomo::cuda
