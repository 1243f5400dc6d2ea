// These kernels code qsgd's default layout, in which a block is one run of a noise group. A warp
// holds eight blocks in its registers, with a quad of each in every lane, so it needs no shared
// memory and no barrier. The bytes are those of quantise.h.
#pragma once

#include "kernels/cuda/random.h"
#include "methods/quantised/cuda_kernels/scales.h"

namespace atomo::cuda {

inline constexpr int kWarpBlocks = 2 * kRuns;
inline constexpr int kBlockEntries = kNoiseRun;

/// A lane has these entries of its warp's blocks.
template <class T>
using LaneQuads = Quad<T>[kWarpBlocks];

/// Calls `body(block, j)` for each entry that a lane holds.
template <class Body>
ATOMO_DEVICE void for_each_lane_entry(const Body& body) {
  ATOMO_UNROLL
  for (int block = 0; block < kWarpBlocks; ++block) {
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) body(block, j);
  }
}

/// This moves one warp's blocks between the gradient, the registers and the payloads.
template <int kBits>
class WarpBlocks {
 public:
  static bool fits(const QuantisedLayout& layout) {
    return layout.block == kBlockEntries && layout.levels == kLevels && layout.uses_max_norm();
  }

  ATOMO_DEVICE explicit WarpBlocks(const Grid<QuantisedJob>& grid)
      : WarpBlocks(grid, own_task(grid)) {}

  /// Returns true, in all lanes, if the piece ends before this warp's blocks.
  ATOMO_DEVICE bool empty() const { return count_ <= 0; }

  /// Blocks past the piece's end read as zero.
  template <class T>
  ATOMO_DEVICE void read(const std::byte* base, LaneQuads<T>& out) const {
    const T* from = reinterpret_cast<const T*>(base + location_.offset) + entry();
    for_each_lane_entry([&](int block, int j) { out[block][j] = T{}; });
    if (is_aligned_to_quads(from)) {
      for_each_block([&](int block) {
        out[block] = load(reinterpret_cast<const Quad<T>*>(from) + block * kLanes);
      });
      return;
    }
    for_each_lane_entry([&](int block, int j) {
      if (block < count_) out[block][j] = load(from + block * kBlockEntries + j);
    });
  }

  template <class T>
  ATOMO_DEVICE void write(std::byte* base, const LaneQuads<T>& values) const {
    T* to = reinterpret_cast<T*>(base + location_.offset) + entry();
    if (is_aligned_to_quads(to)) {
      for_each_block([&](int block) {
        store(reinterpret_cast<Quad<T>*>(to) + block * kLanes, values[block]);
      });
      return;
    }
    for_each_lane_entry([&](int block, int j) {
      if (block < count_) store(to + block * kBlockEntries + j, values[block][j]);
    });
  }

  template <class T>
  ATOMO_DEVICE void encode(const EncodeArgs& call, const LaneQuads<T>& values) const {
    // Each lane finds the scale of one block, so that the eight divisions run as one.
    uint32_t own_maximum = 0;
    ATOMO_UNROLL
    for (int block = 0; block < kWarpBlocks; ++block) {
      uint32_t maximum = 0;
      ATOMO_UNROLL
      for (int j = 0; j < 4; ++j)
        maximum = larger(maximum, magnitude_bits(widen(values[block][j])));
      maximum = warp_max(maximum);
      if (block == lane_index() && block < count_) own_maximum = maximum;
    }
    const float own_scale = scale_of(layout(), own_maximum, 0);
    Normaliser own_to_fixed = layout().to_fixed_point(own_scale);
    if (own_scale != own_scale) own_to_fixed.boost = 0;  // This marks a block that is not finite.

    // The scales of up to three blocks past the end are zero, and pad the others.
    if (lane_index() < smaller(round_up(count_, 4), kWarpBlocks)) {
      store(call.at<float>(location_, QuantisedLayout::scales_offset()) + first_ + lane_index(),
            own_scale);
    }
    if (entry() == 0) store_header(call.at<std::byte>(location_, 0), {});

    const RandomWords words = call.rng(location_).words(RngStream::kRounding);
    Codes* out = call.at<Codes>(location_, codes_offset_) + entry() / 4;
    Quad<uint32_t> noise = {};
    ATOMO_UNROLL
    for (int block = 0; block < kWarpBlocks; ++block) {
      if (block % kRuns == 0) noise = noise_words(words, entry() + block * kBlockEntries);
      const Codes codes = round(values[block], shuffle(own_to_fixed, block), noise, block % kRuns);
      if (block < count_) store(out + block * kLanes, codes);
    }
  }

  /// Finds the weighted sum of the payloads, rounded to T.
  template <class T>
  ATOMO_DEVICE void decode(const DecodeArgs& call, LaneQuads<T>& out) const {
    const PayloadSum summation(call, location_);
    LaneQuads<float> sums;
    for_each_lane_entry([&](int block, int j) { sums[block][j] = summation.start(); });
    const int own_block = first_ + smaller(lane_index() % kWarpBlocks, count_ - 1);
    ATOMO_NO_UNROLL
    for (int rank = 0; rank < summation.ranks(); ++rank) {
      const Codes* from = call.at<Codes>(location_, rank, codes_offset_) + entry() / 4;
      uint32_t codes[kWarpBlocks] = {};
      for_each_block([&](int block) { codes[block] = load(from + block * kLanes); });
      const float own_scale =
          load(call.at<float>(location_, rank, QuantisedLayout::scales_offset()) + own_block);
      const LevelStep own_step =
          LevelStep::of(layout(), own_scale, summation.weight(summation.header(rank)));
      LevelStep step = {};
      for_each_lane_entry([&](int block, int j) {
        if (j == 0) step = shuffle(own_step, block);
        sums[block][j] += level(codes[block], j) * step.size * step.shrink;
      });
    }
    const auto convert = summation.converter<T>();
    for_each_lane_entry([&](int block, int j) { out[block][j] = convert(sums[block][j]); });
  }

 private:
  static constexpr int kLevels = (1 << (kBits - 1)) - 1;
  static constexpr uint32_t kCodeMask = (1U << kBits) - 1;
  /// This holds the codes of one quad.
  using Codes =
      std::conditional_t<kBits == 2, uint8_t, std::conditional_t<kBits == 4, uint16_t, uint32_t>>;
  static_assert(8 * sizeof(Codes) == size_t{4} * kBits);
  static constexpr Codes kZeroLevels = kLevels * (1 | 1 << kBits | 1 << 2 * kBits | 1 << 3 * kBits);

  ATOMO_DEVICE WarpBlocks(const Grid<QuantisedJob>& grid, const Task& task)
      : location_(grid.jobs[task.job].location),
        codes_offset_(grid.jobs[task.job].codes_offset),
        first_(task.index * (kTile / kBlockEntries) + warp_index() * kWarpBlocks),
        count_(grid.jobs[task.job].in_whole_blocks / kBlockEntries - first_) {}

  // Only the arithmetic of this layout is used, which then has constants for operands.
  ATOMO_DEVICE static constexpr QuantisedLayout layout() {
    return {kBlockEntries, kBlockEntries, kLevels, kBits, 0x1p30F, 0, Coding::kPacked};
  }

  /// Returns this lane's first entry.
  ATOMO_DEVICE uint32_t entry() const { return first_ * kBlockEntries + lane_index() * 4; }

  /// Calls `body(block)` for each of the warp's blocks that the piece has.
  template <class Body>
  ATOMO_DEVICE void for_each_block(const Body& body) const {
    ATOMO_UNROLL
    for (int block = 0; block < kWarpBlocks; ++block) {
      if (block < count_) body(block);
    }
  }

  template <class T>
  ATOMO_DEVICE static Codes round(const Quad<T>& values, Normaliser to_fixed,
                                  const Quad<uint32_t>& noise, int run) {
    if (to_fixed.boost == 0) return kZeroLevels;
    uint32_t codes = 0;
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      const uint32_t code =
          layout().code(widen(values[j]), to_fixed, rotate_left_bytes(noise[j], run));
      codes += code << (j * kBits);
    }
    return static_cast<Codes>(codes);
  }

  // Returns the signed level of a quad's code `j`. The code stays where it is, as the mantissa of
  // a float in which its lowest bit is worth 1. That is exact, and spares a shift and a conversion.
  ATOMO_DEVICE static float level(uint32_t codes, int j) {
    const int position = j * kBits % 16;
    const uint32_t half = j * kBits < 16 ? codes : codes >> 16;
    const auto offset = static_cast<float>(1 << (23 - position));
    return bit_cast<float>(mask_and_set(half, kCodeMask << position, bit_cast<uint32_t>(offset))) -
           (offset + kLevels);
  }

  PieceLocation location_;
  size_t codes_offset_;
  int first_;  ///< This is the first of the warp's blocks.
  int count_;  ///< The piece has this many blocks from there on.
};

/// A launch has a block of threads for each tile.
struct WholeBlockKernel : KernelBase {
  static constexpr int kThreads = kTile / (4 * kWarpBlocks);
  static constexpr int kLeastBlocks = 6;
};

template <class T, int kBits>
struct EncodeBlocks : WholeBlockKernel {
  Grid<QuantisedJob> grid;
  EncodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const WarpBlocks<kBits> blocks(grid);
    if (blocks.empty()) return;
    LaneQuads<T> values;
    blocks.read(call.base, values);
    blocks.encode(call, values);
  }
};

template <class T, int kBits>
struct DecodeBlocks : WholeBlockKernel {
  Grid<QuantisedJob> grid;
  DecodeArgs call;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const WarpBlocks<kBits> blocks(grid);
    if (blocks.empty()) return;
    LaneQuads<T> sums;
    blocks.decode(call, sums);
    blocks.write(call.base, sums);
  }
};

/// Codes a sum again without writing it. It is rounded to T in between, as if it had been written.
template <class T, int kBits>
struct RecodeBlocks : WholeBlockKernel {
  Grid<QuantisedJob> grid;
  DecodeArgs decoding;
  EncodeArgs encoding;

  ATOMO_DEVICE void operator()(Shared& /*shared*/) const {
    const WarpBlocks<kBits> blocks(grid);
    if (blocks.empty()) return;
    LaneQuads<T> sums;
    blocks.decode(decoding, sums);
    blocks.encode(encoding, sums);
  }
};

}  // namespace atomo::cuda
