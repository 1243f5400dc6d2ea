// These kernels round the factors to levels, and pack their codes into the payload.
#pragma once

#include "methods/tight/cuda_kernels/search.h"

namespace atomo::cuda {

/// A team of neighbouring lanes shares some of an atom's values, and each lane takes eight at a
/// time. Whole warps call `fit_step`, and a team with nothing to do has a `count` of zero.
template <int kTeam>
struct AtomValues {
  static constexpr int kTeams = kBlockThreads / kTeam;

  float* values;
  int count;  ///< Zeros follow the values, up to a multiple of eight.

  ATOMO_DEVICE static int team() { return thread_index() / kTeam; }
  ATOMO_DEVICE static int member() { return thread_index() % kTeam; }

  /// Returns the distance between levels that suits the values, as the CPU's fit_step does. It is 0
  /// if they are next to nothing, or not finite.
  ATOMO_DEVICE float fit_step(const TightLayout& layout) const {
    uint32_t bits = 0;
    for_each_value([&](float value) { bits = larger(bits, magnitude_bits(value)); });
    bits = reduce(bits, Max());
    const auto peak = bit_cast<float>(bits);

    const float inverse_peak = 1 / peak;
    float squares = 0;
    float fourths = 0;
    for_each_value([&](float value) {
      const float share = value * inverse_peak;
      const float square = share * share;
      squares += square;
      fourths = fmaf(square, square, fourths);
    });
    squares = reduce(squares, Add());
    fourths = reduce(fourths, Add());

    const float inverse_step = 1 / (peak * layout.first_step(squares, fourths));
    float along = 0;
    float norm = 0;
    for_each_value([&](float value) {
      const float level = nearest_level(layout, value * inverse_step);
      along = fmaf(level, value, along);
      norm = fmaf(level, level, norm);
    });
    along = reduce(along, Add());
    norm = reduce(norm, Add());
    return bits < kInfinityBits && peak >= TightLayout::kLeastPeak ? along / norm : 0;
  }

  /// Writes the codes of the nearest levels, or zeros if `blank`. A step of 0 gives the level 0.
  /// Calls `use(first, levels)` on each quad.
  template <class Use>
  ATOMO_DEVICE void write_codes(const TightLayout& layout, float step, bool blank, uint8_t* codes,
                                const Use& use) const {
    const float inverse_step = 1 / step;
    for (int first = 8 * member(); first < count; first += 8 * kTeam) {
      uint64_t packed = 0;
      ATOMO_UNROLL
      for (int half = 0; half < 8; half += 4) {
        Quad<float> quad = load_quad(values + first + half);
        ATOMO_UNROLL
        for (int j = 0; j < 4; ++j) {
          quad[j] = step > 0 ? nearest_level(layout, quad[j] * inverse_step) : 0;
          const uint64_t code = static_cast<uint32_t>(static_cast<int>(quad[j]) + layout.levels());
          if (!blank && first + half + j < count) packed |= code << ((half + j) * layout.bits);
        }
        use(first + half, quad);
      }
      for (int byte = 0; byte < layout.bits; ++byte) {
        store(codes + first / 8 * layout.bits + byte, static_cast<uint8_t>(packed >> (8 * byte)));
      }
    }
  }

 private:
  ATOMO_DEVICE static float nearest_level(const TightLayout& layout, float steps) {
    return rintf(clamp_magnitude(steps, static_cast<float>(layout.levels())));
  }

  template <class Body>
  ATOMO_DEVICE void for_each_value(const Body& body) const {
    for (int first = 8 * member(); first < count; first += 8 * kTeam) {
      const Quad<float> quads[] = {load_quad(values + first), load_quad(values + first + 4)};
      ATOMO_UNROLL
      for (int j = 0; j < 8; ++j) body(quads[j / 4][j % 4]);
    }
  }

  template <class T, class Op>
  ATOMO_DEVICE static T reduce(T value, Op op) {
    ATOMO_UNROLL
    for (int distance = 1; distance < kTeam; distance *= 2) {
      value = op(value, shuffle(value, lane_index() ^ distance));
    }
    return value;
  }
};

/// A warp rounds a column of the last Q. The short levels travel without their steps, so Q becomes
/// its levels times the square of its step. If a factorisation failed, Q and so the gains are zero.
struct RoundShortSide : KernelBase {
  using Values = AtomValues<kLanes>;
  Grid<SearchJob> grid;
  EncodeArgs call;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const TightLayout layout = job.chunk.layout;
    const int atom = task.index * Values::kTeams + Values::team();
    if (atom >= layout.rank) return;
    bool failed = false;
    for (const int* info : job.info) failed |= load(info) != 0;
    const Values own = {scratch + job.basis[kPasses - 1] + atom * job.chunk.side(),
                        static_cast<int>(layout.short_side())};
    const float step = failed ? 0 : own.fit_step(layout);
    own.write_codes(layout, step, Peak::at(job.peak).nothing_to_code(),
                    call.at<uint8_t>(job.chunk.location, layout.short_codes(atom)),
                    [&](int first, Quad<float> levels) {
                      ATOMO_UNROLL
                      for (int j = 0; j < 4; ++j) levels[j] *= step * step;
                      store_quad(own.values + first, levels);
                    });
  }
};

/// A block takes some atoms in one band of Y Q, and a team one of those.
struct BandAtom {
  using Values = AtomValues<Chunk::kBand / 8>;

  int band;  ///< It counts from the chunk's start.
  int atom;  ///< It may lie past the last one.
  Values values;
  float* steps;  ///< These are the whole band's.

  ATOMO_HD static int blocks(const SearchJob& job) {
    return job.chunk.bands() * ceil_div(job.chunk.layout.rank, Values::kTeams);
  }

  ATOMO_DEVICE static BandAtom of(const SearchJob& job, const Task& task, float* scratch) {
    const Chunk& chunk = job.chunk;
    const int rank = chunk.layout.rank;
    const int band = task.index % chunk.bands();
    const int atom = task.index / chunk.bands() * Values::kTeams + Values::team();
    const int first = band * Chunk::kBand;
    Values values = {nullptr, 0};
    if (atom < rank) {
      values = {scratch + job.projected + atom * chunk.lines() + first,
                smaller(Chunk::kBand, chunk.count - first)};
    }
    return {band, atom, values, scratch + job.steps + band * rank};
  }
};

struct FitLongSteps : KernelBase {
  Grid<SearchJob> grid;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const BandAtom own = BandAtom::of(job, task, scratch);
    const float step = own.values.fit_step(job.chunk.layout);
    if (own.values.count > 0 && BandAtom::Values::member() == 0) store(own.steps + own.atom, step);
  }
};

/// Writes the bands' scales, the gains and the long side's codes.
struct RoundLongSide : KernelBase {
  using Shared = Collector<float>;
  Grid<SearchJob> grid;
  EncodeArgs call;
  float* scratch;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const Task task = own_task(grid);
    const SearchJob& job = grid.jobs[task.job];
    const PieceLocation location = job.chunk.location;
    const TightLayout layout = job.chunk.layout;
    const BandAtom own = BandAtom::of(job, task, scratch);
    float largest = 0;
    for (int atom = thread_index(); atom < layout.rank; atom += kThreads) {
      largest = larger(largest, load(own.steps + atom));
    }
    const float unit = shared.reduce(largest, Max()) / static_cast<float>(layout.most_gain());
    if (own.values.count == 0) return;

    const int band = job.chunk.first / Chunk::kBand + own.band;
    const float gain = unit > 0 ? rintf(load(own.steps + own.atom) / unit) : 0;
    if (BandAtom::Values::member() == 0) {
      store(call.at<uint8_t>(location, layout.gains(band) + own.atom), static_cast<uint8_t>(gain));
      if (own.atom == 0) {
        store(call.at<float>(location, layout.scales()) + band, unit * load(job.norm));
      }
    }
    const size_t codes = layout.long_codes(own.atom) + layout.code_bytes(band * Chunk::kBand);
    own.values.write_codes(layout, gain * unit, Peak::at(job.peak).nothing_to_code(),
                           call.at<uint8_t>(location, codes),
                           [](int /*first*/, const Quad<float>& /*levels*/) {});
  }
};

}  // namespace atomo::cuda
