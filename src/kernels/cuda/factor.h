// These functions write and read one rounded factor of an outer product.
#pragma once

#include "core/layout/factor.h"
#include "kernels/cuda/dtype.h"
#include "kernels/cuda/random.h"
#include "methods/quantised/layout.h"

namespace atomo::cuda {

/// A thread rounds a stretch of this many entries, whose codes fill whole words.
inline constexpr int kStretch = 32;
inline constexpr int kStretchesInBlock = FactorLayout::kBlock / kStretch;

ATOMO_HD inline int stretches_of(const FactorLayout& layout) {
  return static_cast<int>(layout.blocks()) * kStretchesInBlock;
}

/// This gives rounding_noise for a quad of a factor whose noise starts at `first`.
struct FactorNoise {
  RandomWords words;
  int64_t first;

  ATOMO_DEVICE Quad<uint32_t> operator()(int entry) const {
    Quad<uint32_t> quad = noise_words(words, first + entry);
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) {
      quad[j] = rotate_left_bytes(quad[j], static_cast<int>(entry % kNoiseGroup / kNoiseRun));
    }
    return quad;
  }
};

/// Rounds one stretch into the factor's `words`, with `noise(entry)` for each quad. Whole warps
/// call this: neighbouring lanes take a block's stretches, and one with nothing to do gives
/// stretches_of(layout) or more.
template <class Noise>
ATOMO_DEVICE void round_stretch(const FactorLayout& layout, int stretch, const float* values,
                                const Noise& noise, float* words) {
  const int first = stretch * kStretch;
  const int count = smaller(kStretch, static_cast<int>(layout.length) - first);
  uint32_t largest = 0;
  for (int i = 0; i < count; ++i)
    largest = larger(largest, magnitude_bits(load(values + first + i)));
  for (int distance = 1; distance < kStretchesInBlock; distance *= 2) {
    largest = larger(largest, shuffle(largest, lane_index() ^ distance));
  }
  if (count <= 0) return;
  const auto scale = bit_cast<float>(largest);
  if (stretch % kStretchesInBlock == 0) store(words + stretch / kStretchesInBlock, scale);

  const QuantisedLayout quantiser = layout.quantiser();
  const Normaliser to_fixed = quantiser.to_fixed_point(scale);
  auto* out = reinterpret_cast<uint32_t*>(words + layout.blocks()) + stretch * layout.bits;
  uint64_t pending = 0;
  int held = 0;
  for (int quad = 0; quad < round_up(count, 8); quad += 4) {
    const Quad<uint32_t> dither = noise(first + quad);
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j, held += layout.bits) {
      if (quad + j >= count) continue;
      const uint32_t code = quantiser.code(load(values + first + quad + j), to_fixed, dither[j]);
      pending |= uint64_t{code} << held;
    }
    if (held < 32) continue;
    store(out++, static_cast<uint32_t>(pending));
    pending >>= 32;
    held -= 32;
  }
  if (held > 0) store(out, static_cast<uint32_t>(pending));
}

/// This decodes the eight entries of a rounded factor from a multiple of eight.
class EightEntries {
 public:
  ATOMO_DEVICE EightEntries(const FactorLayout& layout, const float* words, uint32_t first)
      : quantiser_(layout.quantiser()),
        step_(LevelStep::of(quantiser_, load(words + first / FactorLayout::kBlock), 1)) {
    const uint32_t byte = first / 8 * layout.bits;
    const auto* from = reinterpret_cast<const uint32_t*>(words + layout.blocks()) + byte / 4;
    const uint32_t shift = byte % 4 * 8;
    codes_ = load(from) >> shift;
    if (shift + 8 * layout.bits > 32) codes_ |= uint64_t{load(from + 1)} << (32 - shift);
    if (shift + 8 * layout.bits > 64) codes_ |= uint64_t{load(from + 2)} << (64 - shift);
  }

  ATOMO_DEVICE float operator[](int i) const {
    const auto code = static_cast<uint32_t>(codes_ >> (i * quantiser_.bits));
    return step_.value(quantiser_, code & ((1U << quantiser_.bits) - 1));
  }

 private:
  QuantisedLayout quantiser_;
  LevelStep step_;
  uint64_t codes_;
};

ATOMO_DEVICE float entry_of(const FactorLayout& layout, const float* words, int index) {
  return EightEntries(layout, words, index / 8 * 8)[index % 8];
}

}  // namespace atomo::cuda
