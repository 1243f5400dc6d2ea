// Random words depend on the seed, rank, parameter, step and position alone: not on threads, vector
// width, device or bucket layout.
#pragma once

#include "core/portable.h"

namespace atomo {

inline constexpr uint32_t kPhiloxMultiplier0 = 0xD2511F53U;
inline constexpr uint32_t kPhiloxMultiplier1 = 0xCD9E8D57U;
inline constexpr uint32_t kPhiloxKeyStep0 = 0x9E3779B9U;
inline constexpr uint32_t kPhiloxKeyStep1 = 0xBB67AE85U;
inline constexpr int kPhiloxRounds = 10;

struct PhiloxWords {
  uint32_t word[4];
};

/// Returns Philox4x32-10's words, which are what cuRAND gives after `curand_init(key, subsequence,
/// 4 * counter)`.
ATOMO_HD inline PhiloxWords philox(uint64_t key, uint64_t subsequence, uint64_t counter) {
  auto key0 = static_cast<uint32_t>(key);
  auto key1 = static_cast<uint32_t>(key >> 32);
  PhiloxWords state = {{static_cast<uint32_t>(counter), static_cast<uint32_t>(counter >> 32),
                        static_cast<uint32_t>(subsequence),
                        static_cast<uint32_t>(subsequence >> 32)}};
  for (int round = 0; round < kPhiloxRounds; ++round) {
    const uint64_t product0 = uint64_t{kPhiloxMultiplier0} * state.word[0];
    const uint64_t product1 = uint64_t{kPhiloxMultiplier1} * state.word[2];
    state = {{static_cast<uint32_t>(product1 >> 32) ^ state.word[1] ^ key0,
              static_cast<uint32_t>(product1),
              static_cast<uint32_t>(product0 >> 32) ^ state.word[3] ^ key1,
              static_cast<uint32_t>(product0)}};
    key0 += kPhiloxKeyStep0;
    key1 += kPhiloxKeyStep1;
  }
  return state;
}

/// Each use of randomness within a piece has a Philox subsequence of its own.
enum class RngStream : uint32_t { kRounding = 0, kAtoms = 1, kRows = 2, kSketch = 3, kFactors = 4 };

/// This indexes the words of one cuRAND sequence.
struct RandomWords {
  uint64_t key;
  uint64_t subsequence;

  ATOMO_HD uint32_t operator[](uint64_t index) const {
    return philox(key, subsequence, index / 4).word[index % 4];
  }
};

/// This holds the randomness of one piece of one parameter, on one rank, in one step.
struct PieceRng {
  uint64_t key;
  uint32_t piece;

  ATOMO_HD RandomWords words(RngStream stream) const {
    return {key, uint64_t{piece} << 32 | static_cast<uint32_t>(stream)};
  }
};

/// This stands for the rank when a sum is coded again, so that its owner does not affect the
/// result.
inline constexpr uint32_t kSumRank = 0xffffffffU;

ATOMO_HD inline PieceRng make_piece_rng(uint64_t seed, uint32_t rank, uint32_t parameter,
                                        uint64_t step, uint32_t piece) {
  const PhiloxWords mixed = philox(seed, uint64_t{rank} << 32 | parameter, step);
  return {uint64_t{mixed.word[1]} << 32 | mixed.word[0], piece};
}

/// Rounding spends one word on four entries, rotated by a further byte for each. Every entry still
/// sees a uniform 32-bit word, which is all that the mean and the variance depend on, and the four
/// leading bytes are independent. The entries that share a word lie 128 apart, so a CPU vector and
/// a GPU thread (four words, four loads of four entries) both get theirs without a shuffle.
inline constexpr int64_t kNoiseRun = 128;
inline constexpr int64_t kNoiseGroup = 4 * kNoiseRun;

ATOMO_HD inline uint32_t rotate_left_bytes(uint32_t word, int bytes) {
  return bytes == 0 ? word : word << (8 * bytes) | word >> (32 - 8 * bytes);
}

ATOMO_HD inline uint32_t rounding_noise(const RandomWords& words, int64_t entry) {
  return rotate_left_bytes(words[entry / kNoiseGroup * kNoiseRun + entry % kNoiseRun],
                           static_cast<int>(entry % kNoiseGroup / kNoiseRun));
}

}  // namespace atomo
