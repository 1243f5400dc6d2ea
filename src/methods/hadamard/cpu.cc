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
    size_t used = layout_.num_bytes();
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

  // Calls `body(entries, size)` for each block of a tile. Zeros pad `entries` to `size`.
  template <class Body>
  void for_each_block(int64_t tile, const Body& body) const {
    const int64_t end = std::min(layout_.entries, tile + kTile);
    for (int64_t first = tile; first < end;) {
      const int size = layout_.block_size(first);
      body(Range{first, std::min<int64_t>(size, end - first)}, size);
      first += size;
    }
  }

  // Returns whether the blocks' norms show that the source's peak is within the slack.
  bool write_body(const PieceReader& source, const PieceHeader& keyed, std::byte* payload,
                  ThreadPool& pool) const {
    const cpu::RotationKernels& kernels = cpu::rotation_kernels();
    auto* scales = reinterpret_cast<float*>(payload + HadamardLayout::scales_offset());
    // A rotated block's squared norm is from 2^7 to 2^30 times the square of its peak.
    const float least = std::ldexp(1.0F, 30 - 2 * HadamardLayout::kSlack);
    const float most = std::ldexp(1.0F, 7 + 2 * HadamardLayout::kSlack);
    std::atomic<bool> large_enough = false;
    std::atomic<bool> too_large = false;
    pool.run(ceil_div(layout_.entries, kTaskEntries), [&](int64_t task, Arena& /*arena*/) {
      alignas(64) float block[kBlock];
      uint32_t largest = 0;
      const int64_t end = std::min(layout_.entries, (task + 1) * kTaskEntries);
      for (int64_t tile = task * kTaskEntries; tile < end; tile += kTile) {
        const Signs signs(layout_, keyed, tile);
        for_each_block(tile, [&](Range range, int size) {
          const float* values = block;
          if (range.count == size) {
            values = source.read(range.first, size, block);
          } else {
            source.copy(range.first, range.count, block);
            std::fill(block + range.count, block + size, 0.0F);
          }
          for (int round = 0; round < layout_.rounds(); ++round, values = block) {
            kernels.rotate(values, signs.at(round, range.first), size, block);
          }
          auto* codes = reinterpret_cast<uint8_t*>(payload + layout_.codes_offset(range.first));
          const HadamardLayout::Fit fit = kernels.round(levels_, layout_.bits, block, size, codes);
          scales[HadamardLayout::blocks_before(range.first)] = layout_.scale(size, fit);
          largest = std::max(largest, bit_cast<uint32_t>(fit.yy) & kMagnitudeMask);
        });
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
    const auto* scales = reinterpret_cast<const float*>(payload + HadamardLayout::scales_offset());
    const Signs signs(layout_, header_of(payload), tile.first);
    alignas(64) float block[kBlock];
    for_each_block(tile.first, [&](Range range, int size) {
      const auto* codes =
          reinterpret_cast<const uint8_t*>(payload + layout_.codes_offset(range.first));
      const float step = scales[HadamardLayout::blocks_before(range.first)] * weight;
      kernels.expand(levels_, layout_.bits, codes, step, size, block);
      if (layout_.rounds() > 1) kernels.unrotate(block, signs.at(1, range.first), size);
      float* out = sum + (range.first - tile.first);
      const uint8_t* first_signs = signs.at(0, range.first);
      if (range.count == size) {
        (from_zero ? kernels.start_unrotated : kernels.add_unrotated)(block, first_signs, size,
                                                                      out);
        return;
      }
      kernels.unrotate(block, first_signs, size);
      for (int64_t i = 0; i < range.count; ++i) out[i] = (from_zero ? 0 : out[i]) + block[i];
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
