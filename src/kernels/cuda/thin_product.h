// These functions multiply a piece's matrix X by a thin matrix W, in float32. They read X where it
// lies, in any dtype, so one launch serves layers of every shape and none is copied.
#pragma once

#include "kernels/cuda/thin.h"

namespace atomo::cuda {

/// A product's sums are cut into spans, so that a matrix of any shape keeps many blocks busy.
struct SpanSums {
  ThinMatrix first;  ///< Each later span's sums follow those of the one before.
  int spans;

  ATOMO_HD int64_t size() const { return int64_t{spans} * first.size(); }
  ATOMO_HD Quad<float>* at(int span, int plane, int row) const {
    return first.at(span * first.planes + plane, row);
  }

  /// A first pass reads X before its peak is known, and may overflow. It only steers the choice of
  /// a basis, so such a sum is simply cut.
  ATOMO_DEVICE Quad<float> total(int plane, int row) const {
    Quad<float> sums = {};
    for (int span = 0; span < spans; ++span) sums = sums + load(at(span, plane, row));
    const float limit = largest_finite<float>();
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) sums[j] = fminf(fmaxf(sums[j], -limit), limit);
    return sums;
  }
};

struct ThinProduct {
  ThinMatrix weights;
  SpanSums sums;
  int span;  ///< A span has this many terms.
  /// A multiplier that measures writes each span's sums of X's squares here.
  float* squares;
};

/// kRows gives X W, with a sum along each row of X. kColumns gives X' W.
enum class Along { kRows, kColumns };

/// A block takes kLines rows or columns of X over one span, and kPlanes planes of W. They pass
/// through shared memory kDepth terms at a time. Each of kGroups groups of warps has kOwnPlanes
/// planes, and each warp of a group a slice of the terms. A lane keeps four lines' sums in
/// registers.
template <Along kAlong, int kOwnPlanes, int kGroups, bool kMeasures = false>
class ThinMultiplier {
  static constexpr int kLines = 4 * kLanes;
  static constexpr int kDepth = 64;
  static constexpr int kPlanes = kOwnPlanes * kGroups;
  static constexpr int kWarps = kBlockThreads / kLanes;
  static constexpr int kSlices = kWarps / kGroups;
  static constexpr int kTileRows = kAlong == Along::kRows ? kLines : kDepth;
  static constexpr int kTileQuads = kLines * kDepth / kTileRows / 4;
  static_assert(!kMeasures || kAlong == Along::kRows);

 public:
  // The padding puts the quads that eight neighbouring lanes read in different banks.
  struct Shared {
    union {
      Quad<float> tile[kTileRows][kTileQuads + 1];
      Quad<float> slices[kWarps][4][kLanes + 2];
    };
    Quad<float> weights[kPlanes][kDepth];
  };

  /// Cuts a product with `lines` rows into spans. The caller gives it memory.
  static ThinProduct plan(ThinMatrix weights, int lines) {
    // A span's sums have to be worth writing, and the spans few enough to add up.
    constexpr int kLeastSpan = 256;
    constexpr int kMostSpans = 128;
    constexpr int kEnoughBlocks = 1024;
    const int blocks_a_span = ceil_div(lines, kLines) * ceil_div(weights.planes, kPlanes);
    const int spans = smaller(kMostSpans, ceil_div(kEnoughBlocks, blocks_a_span));
    const int span = larger(kLeastSpan, round_up(ceil_div(weights.length, spans), kDepth));
    const SpanSums sums = {{nullptr, lines, weights.planes}, ceil_div(weights.length, span)};
    return {weights, sums, span, nullptr};
  }
  static int blocks(const ThinProduct& product) {
    return product.sums.spans * tiles(product) * batches(product);
  }

  /// Does the share of the `index`-th block. Returns the magnitude bits of the largest entry that
  /// this thread read.
  ATOMO_DEVICE static uint32_t run(const EntryReader& reader, const ThinProduct& product, int index,
                                   Shared& shared) {
    // Blocks that read the same entries are neighbours, so the later ones find them in the cache.
    const int first_plane = index % batches(product) * kPlanes;
    const int first_line = index / batches(product) % tiles(product) * kLines;
    const int span = index / batches(product) / tiles(product);
    const int end = smaller(product.weights.length, (span + 1) * product.span);
    Quad<float> sums[kOwnPlanes][4] = {};
    float square = 0;
    uint32_t largest = 0;
    ATOMO_NO_UNROLL
    for (int done = span * product.span; done < end; done += kDepth) {
      largest = larger(largest, stage(reader, product, first_line, first_plane, done, shared));
      barrier();
      accumulate(shared, sums);
      if constexpr (kMeasures) square += square_half_row(shared);
      barrier();
    }

    ATOMO_UNROLL
    for (int own = 0; own < kOwnPlanes; ++own) {
      write_sums(sums[own], product.sums, span, first_plane + own, first_line, shared);
    }
    if constexpr (kMeasures) {
      square += shuffle(square, lane_index() ^ 1);
      const int lines = product.sums.first.length;
      const int line = first_line + thread_index() / 2;
      if (first_plane == 0 && thread_index() % 2 == 0 && line < lines) {
        store(product.squares + span * lines + line, square);
      }
    }
    return largest;
  }

 private:
  ATOMO_HD static int tiles(const ThinProduct& product) {
    return ceil_div(product.sums.first.length, kLines);
  }
  ATOMO_HD static int batches(const ThinProduct& product) {
    return ceil_div(product.weights.planes, kPlanes);
  }

  // Copies a tile of X and its rows of W to shared memory, with zeros beyond their edges.
  ATOMO_DEVICE static uint32_t stage(const EntryReader& reader, const ThinProduct& product,
                                     int first_line, int first_plane, int first_term,
                                     Shared& shared) {
    const ThinMatrix w = product.weights;
    constexpr bool kPlain = kAlong == Along::kRows;
    constexpr int kRowStep = kBlockThreads / kTileQuads;
    const int rows = kPlain ? product.sums.first.length : w.length;
    const int columns = kPlain ? w.length : product.sums.first.length;
    const int tile_row = thread_index() / kTileQuads;
    const int tile_quad = thread_index() % kTileQuads;
    const int top = (kPlain ? first_line : first_term) + tile_row;
    const int column = (kPlain ? first_term : first_line) + 4 * tile_quad;
    uint32_t largest = 0;
    read_quads<kTileRows / kRowStep>(
        reader, columns % 4 == 0,
        [&](int k) -> QuadPlace {
          const int row = top + k * kRowStep;
          return {static_cast<uint32_t>(row) * columns + column, row < rows ? columns - column : 0};
        },
        [&](int k, const Quad<float>& values) {
          shared.tile[tile_row + k * kRowStep][tile_quad] = values;
          largest = largest_magnitude(largest, values);
        });

    const int term = thread_index() % kDepth;
    ATOMO_UNROLL
    for (int done = 0; done < kPlanes; done += kBlockThreads / kDepth) {
      const int plane = done + thread_index() / kDepth;
      Quad<float> weights = {};
      if (plane < smaller(kPlanes, w.planes - first_plane) && first_term + term < w.length) {
        weights = load(w.at(first_plane + plane, first_term + term));
      }
      if (plane < kPlanes) shared.weights[plane][term] = weights;
    }
    return largest;
  }

  // A lane's four lines are kLanes apart if they are rows, and neighbours if they are columns.
  ATOMO_DEVICE static void accumulate(const Shared& shared, Quad<float> (&sums)[kOwnPlanes][4]) {
    const int first_plane = warp_index() / kSlices * kOwnPlanes;
    const int first_term = warp_index() % kSlices * (kDepth / kSlices);
    ATOMO_NO_UNROLL
    for (int step = 0; step < kDepth / kSlices; step += 4) {
      const int term = first_term + step;
      Quad<float> patch[4];
      ATOMO_UNROLL
      for (int i = 0; i < 4; ++i) {
        patch[i] = kAlong == Along::kRows ? shared.tile[lane_index() + i * kLanes][term / 4]
                                          : shared.tile[term + i][lane_index()];
      }
      ATOMO_UNROLL
      for (int d = 0; d < 4; ++d) {
        ATOMO_UNROLL
        for (int own = 0; own < kOwnPlanes; ++own) {
          const Quad<float> weights = shared.weights[first_plane + own][term + d];
          ATOMO_UNROLL
          for (int line = 0; line < 4; ++line) {
            const float value = kAlong == Along::kRows ? patch[line][d] : patch[d][line];
            add_product(sums[own][line], value, weights);
          }
        }
      }
    }
  }

  // Two neighbouring threads share a row of the tile, and take turns at four quads each.
  ATOMO_DEVICE static float square_half_row(const Shared& shared) {
    static_assert(2 * kLines == kBlockThreads);
    const Quad<float>* quads = shared.tile[thread_index() / 2] + thread_index() % 2 * 4;
    float square = 0;
    ATOMO_UNROLL
    for (int k = 0; k < kTileQuads / 2; ++k) {
      const Quad<float> values = quads[k / 4 * 8 + k % 4];
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j) square = fmaf(values[j], values[j], square);
    }
    return square;
  }

  // Adds up the slices of one plane in every group, where `plane` is the first group's.
  ATOMO_DEVICE static void write_sums(const Quad<float> (&own)[4], const SpanSums& out, int span,
                                      int plane, int first_line, Shared& shared) {
    ATOMO_UNROLL
    for (int i = 0; i < 4; ++i) shared.slices[warp_index()][i][lane_index()] = own[i];
    barrier();
    const int line = thread_index() % kLines;
    const int lane = kAlong == Along::kRows ? line % kLanes : line / 4;
    const int i = kAlong == Along::kRows ? line / kLanes : line % 4;
    ATOMO_UNROLL
    for (int done = 0; done < kGroups; done += kBlockThreads / kLines) {
      const int group = done + thread_index() / kLines;
      const int to = plane + group * kOwnPlanes;
      if (group >= kGroups || to >= out.first.planes || first_line + line >= out.first.length)
        break;
      Quad<float> total = shared.slices[group * kSlices][i][lane];
      ATOMO_UNROLL
      for (int slice = 1; slice < kSlices; ++slice) {
        total = total + shared.slices[group * kSlices + slice][i][lane];
      }
      store(out.at(span, to, first_line + line), total);
    }
    barrier();
  }
};

}  // namespace atomo::cuda
