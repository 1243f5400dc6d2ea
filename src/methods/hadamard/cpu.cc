#include <algorithm>
#include <atomic>

#include "codec/lossy_coder.h"
#include "codec/piece_reader.h"
#include "kernels/cpu/random.h"
#include "methods/hadamard/cpu_kernels/rotation.h"
#include "methods/hadamard/method.h"

namespace atomo {
namespace {

class HadamardCoder final : public LossyCoder {
 public:
  HadamardCoder(const Piece& piece, const HadamardLayout& layout)
      : LossyCoder(piece), layout_(layout), levels_(normal_levels(layout.bits)) {}

  // Gradients are nearly always within the safe range, so they are spared a pass to find the peak.
  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    PieceReader source(piece(), data);
    const PieceHeader keyed = HadamardLayout::with_key({}, rng);
    std::memset(payload + layout_.codes_offset() - kPayloadAlignment, 0, kPayloadAlignment);
    size_t used = layout_.used_bytes();
    if (!write_body(source, keyed, payload, pool)) {
      if (source.normalise(HadamardLayout::kSlack, pool) == 0) {
        used = sizeof(PieceHeader);
      } else if (source.header().exponent != 0) {
        write_body(source, keyed, payload, pool);
      }
    }
    return seal(payload, HadamardLayout::with_key(source.header(), rng), used, layout_.num_bytes());
  }

 private:
  static constexpr int kBlock = HadamardLayout::kBlock;
  // One run of random words holds the signs of one tile.
  static constexpr int64_t kTile = 32 * kNoiseRun;

  class Signs {
   public:
    Signs(const HadamardLayout& layout, const PieceHeader& header, int64_t tile) {
      for (int round = 0; round < layout.rounds(); ++round) {
        cpu::random_kernels().words(HadamardLayout::signs(header, round), tile / 32, kNoiseRun,
                                    words_[round]);
      }
    }
    const uint8_t* at(int round, int64_t entry) const {
      return reinterpret_cast<const uint8_t*>(words_[round]) + entry % kTile / 8;
    }

   private:
    alignas(64) uint32_t words_[2][kNoiseRun];
  };

  // Holds the RowSizes of kBlock entries, or their inverses, as a factor for each entry.
  class Gains {
   public:
    void read(const HadamardLayout& layout, int64_t first, const std::byte* payload, uint32_t step,
              bool inverse) {
      const auto* codes =
          reinterpret_cast<const uint8_t*>(payload + layout.sizes_offset(first / kBlock));
      all_ones_ = std::all_of(codes, codes + layout.size_bytes, [](uint8_t b) { return b == 0; });
      if (all_ones_) return;
      const RowParts parts = layout.row_parts(first / kBlock);
      float factors[kBlock];
      for (int part = 0, count = parts.count(); part < count; ++part) {
        const float size = RowSizes::size(codes[part / 2], part, step);
        factors[part] = inverse ? RowSizes::inverse(size) : size;
      }
      cpu::rotation_kernels().spread(factors, parts, gains_);
    }
    // Returns null where every factor is 1.
    const float* at(int64_t entry) const { return all_ones_ ? nullptr : gains_ + entry % kBlock; }

   private:
    alignas(64) float gains_[kBlock + HadamardLayout::kRow];
    bool all_ones_ = true;
  };

  // Calls `body(entries, size)` for each block in a range. Zeros pad `entries` to `size`.
  template <class Body>
  void for_each_block(Range range, const Body& body) const {
    const int64_t end = range.first + range.count;
    for (int64_t first = range.first; first < end;) {
      const int size = layout_.block_size(first);
      body(Range{first, std::min<int64_t>(size, end - first)}, size);
      first += size;
    }
  }

  // Returns false where the RowSizes are sure to be 1. That holds for a lone part unless its level
  // is 0, which one entry mostly rules out.
  bool needs_sizes(const float* values, int64_t first) const {
    if (layout_.size_bytes == 0) return false;
    return !(layout_.row_grid.within_one_row(first, kBlock) && std::abs(values[0]) > 0x1p-50F);
  }

  // Writes the RowSizes of the kBlock entries from `first` on, and returns their step.
  uint32_t write_sizes(const float* values, int64_t first, std::byte* payload) const {
    const RowParts parts = layout_.row_parts(first / kBlock);
    std::byte* out = payload + layout_.sizes_offset(first / kBlock);
    uint32_t room[kBlock];
    const std::span levels(room, parts.count());
    cpu::rotation_kernels().measure_rows(values, parts, levels.data());
    const uint32_t highest = std::ranges::max(levels);
    uint32_t span = 0;
    for (const uint32_t level : levels) span = std::max(span, level == 0 ? 0 : highest - level);
    const uint32_t step = RowSizes::step(span);
    const auto code = [&](size_t part) {
      return part < levels.size() ? RowSizes::code(levels[part], highest, step) : 0;
    };
    for (int byte = 0; byte < layout_.size_bytes; ++byte) {
      out[byte] = static_cast<std::byte>(code(2 * byte) | code(2 * byte + 1) << 4);
    }
    return step;
  }

  // Codes the kBlock entries from `first` on, or as many as are left. Returns the bits of the
  // largest squared norm among their rotated blocks.
  uint32_t write_blocks(const PieceReader& source, int64_t first, const Signs& signs,
                        std::byte* payload) const {
    const cpu::RotationKernels& kernels = cpu::rotation_kernels();
    auto* scales = reinterpret_cast<uint32_t*>(payload + HadamardLayout::scales_offset());
    const int64_t count = std::min<int64_t>(kBlock, layout_.entries - first);
    alignas(64) float room[kBlock];
    const float* values = room;
    if (count == kBlock) {
      values = source.read(first, count, room);
    } else {
      source.copy(first, count, room);
      std::fill(room + count, room + kBlock, 0.0F);
    }
    Gains gains;
    uint32_t step = 0;
    if (needs_sizes(values, first)) {
      step = write_sizes(values, first, payload);
      gains.read(layout_, first, payload, step, true);
    }
    uint32_t largest = 0;
    for_each_block({first, count}, [&](Range range, int size) {
      float* block = room + (range.first - first);
      kernels.rotate(values + (range.first - first), gains.at(range.first),
                     signs.at(0, range.first), size, block);
      if (layout_.rounds() > 1)
        kernels.rotate(block, nullptr, signs.at(1, range.first), size, block);
      auto* codes = reinterpret_cast<uint8_t*>(payload + layout_.codes_offset(range.first));
      const HadamardLayout::Fit fit = kernels.round(levels_, layout_.bits, block, size, codes);
      scales[HadamardLayout::blocks_before(range.first)] =
          layout_.scale_word(layout_.scale(size, fit), step);
      largest = std::max(largest, bit_cast<uint32_t>(fit.yy) & kMagnitudeMask);
    });
    return largest;
  }

  // Returns whether the blocks' norms show that the source's peak is within the slack.
  bool write_body(const PieceReader& source, const PieceHeader& keyed, std::byte* payload,
                  ThreadPool& pool) const {
    // A rotated block's squared norm is from 2^7 to 2^30 times the square of its peak.
    const float least = std::ldexp(1.0F, 30 - 2 * HadamardLayout::kSlack);
    const float most = std::ldexp(1.0F, 7 + 2 * HadamardLayout::kSlack);
    std::memset(payload + layout_.sizes_offset(), 0, layout_.used_bytes() - layout_.sizes_offset());
    std::atomic<bool> large_enough = false;
    std::atomic<bool> too_large = false;
    pool.run(ceil_div(layout_.entries, kTaskEntries), [&](int64_t task, Arena& /*arena*/) {
      uint32_t largest = 0;
      const int64_t end = std::min(layout_.entries, (task + 1) * kTaskEntries);
      for (int64_t tile = task * kTaskEntries; tile < end; tile += kTile) {
        const Signs signs(layout_, keyed, tile);
        for (int64_t first = tile; first < std::min(end, tile + kTile); first += kBlock) {
          largest = std::max(largest, write_blocks(source, first, signs, payload));
        }
      }
      if (largest >= bit_cast<uint32_t>(least)) large_enough = true;
      if (largest > bit_cast<uint32_t>(most)) too_large = true;
    });
    return large_enough && !too_large;
  }

  int64_t tile_entries() const override { return kTile; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& /*arena*/) const override {
    expand(payload, range, weight, false, sum);
  }
  void start(const std::byte* payload, Range range, float weight, float* sum,
             Arena& /*arena*/) const override {
    expand(payload, range, weight, true, sum);
  }

  void expand(const std::byte* payload, Range tile, float weight, bool from_zero,
              float* sum) const {
    const cpu::RotationKernels& kernels = cpu::rotation_kernels();
    const auto* scales =
        reinterpret_cast<const uint32_t*>(payload + HadamardLayout::scales_offset());
    // These are read so slowly that the processor does not prefetch them.
    __builtin_prefetch(scales + tile.first / kBlock + 16);
    __builtin_prefetch(payload + layout_.sizes_offset(tile.first / kBlock) + 64);
    const Signs signs(layout_, header_of(payload), tile.first);
    Gains gains;
    for_each_block(tile, [&](Range range, int size) {
      const auto* codes =
          reinterpret_cast<const uint8_t*>(payload + layout_.codes_offset(range.first));
      const uint32_t word = scales[HadamardLayout::blocks_before(range.first)];
      if (range.first % kBlock == 0) {
        gains.read(layout_, range.first, payload, HadamardLayout::step_in(word), false);
      }
      const cpu::CodedBlock coded = {
          .size = size,
          .bits = layout_.bits,
          .codes = codes,
          .step = layout_.scale_in(word) * weight,
          .signs = {signs.at(0, range.first),
                    layout_.rounds() > 1 ? signs.at(1, range.first) : nullptr},
          .gains = gains.at(range.first)};
      float* out = sum + (range.first - tile.first);
      if (range.count == size) return kernels.decode(levels_, coded, from_zero, out);
      alignas(64) float padded[kBlock];
      kernels.decode(levels_, coded, true, padded);
      for (int64_t i = 0; i < range.count; ++i) out[i] = (from_zero ? 0 : out[i]) + padded[i];
    });
  }

  HadamardLayout layout_;
  NormalLevels levels_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const HadamardLayout& layout) {
  return std::make_unique<HadamardCoder>(piece, layout);
}

}  // namespace atomo
