// These functions turn a block that a warp holds into its planes of codes, and back. Their tables
// of levels and thresholds have one value in each lane, and a shuffle looks it up.
#pragma once

#include "methods/hadamard/cuda_kernels/warp_block.h"
#include "methods/hadamard/normal_levels.h"

namespace atomo::cuda {

inline constexpr int kMostWarpBits = 4;

/// Returns which of a block's words of codes is the lane's in the first plane.
ATOMO_DEVICE int own_code_word(int bits) { return own_group() * kPlaneWords * bits + own_word(); }

/// Returns `bits` with the sign of `value` as a further lowest bit.
ATOMO_DEVICE uint32_t append_sign(uint32_t bits, float value) {
  return bits << 1 | bit_cast<uint32_t>(value) >> 31;
}

/// Returns a word whose bit r is the sign of register r.
ATOMO_DEVICE uint32_t signs_of(const LaneValues& values) {
  uint32_t signs = 0;
  for_each_register([&](int r) { signs = append_sign(signs, values[kLanes - 1 - r]); });
  return signs;
}

/// Codes each entry of a block in plane order by the nearest level.
ATOMO_DEVICE HadamardLayout::Fit write_codes(const LaneValues& values, const NormalLevels* levels,
                                             int bits, uint32_t* codes) {
  const int own_index = lane_index() & ((1 << (bits - 1)) - 1);
  const float own_level = load(levels->level + own_index);
  float yy = 0;
  for_each_register([&](int r) { yy = fmaf(values[r], values[r], yy); });
  yy = warp_reduce(yy, Add());
  const float own_bound = load(levels->threshold + own_index) * sqrtf(yy / HadamardLayout::kBlock);

  uint32_t* plane = codes + own_code_word(bits);
  store(plane, signs_of(values));
  uint32_t nodes[kLanes];
  for_each_register([&](int r) { nodes[r] = 1; });
  const auto descend = [&](int depth, const auto& bound_at) {
    LaneValues excess;
    for_each_register([&](int r) {
      excess[r] = bound_at(nodes[r]) - fabsf(values[r]);
      nodes[r] = append_sign(nodes[r], excess[r]);
    });
    store(plane + depth * kPlaneWords, signs_of(excess));
  };
  const float root_bound = shuffle(own_bound, 1);
  if (bits > 1) descend(1, [&](uint32_t /*node*/) { return root_bound; });
  ATOMO_NO_UNROLL
  for (int depth = 2; depth < bits; ++depth) {
    descend(depth, [&](uint32_t node) { return shuffle(own_bound, static_cast<int>(node)); });
  }

  // A leaf's node is its level's index plus the number of levels, and the table repeats.
  float yq = 0;
  float qq = 0;
  for_each_register([&](int r) {
    const float level = shuffle(own_level, static_cast<int>(nodes[r]));
    yq = fmaf(fabsf(values[r]), level, yq);
    qq = fmaf(level, level, qq);
  });
  return {yy, warp_reduce(yq, Add()), warp_reduce(qq, Add())};
}

/// A lane stands for the code in its index's lowest bits, of which the highest is the sign.
ATOMO_DEVICE float level_of_lane(const NormalLevels* levels, int bits) {
  const float level = load(levels->level + (lane_index() & ((1 << (bits - 1)) - 1)));
  return flip(level, lane_index(), bits - 1);
}

/// Fills a block in transposed order. Each lane gives the `own` value of the code it stands for.
ATOMO_DEVICE void expand_codes(const uint32_t* codes, int bits, float own, LaneValues& values) {
  // Word i starts with bit i of all the lane's codes.
  const uint32_t* last_plane = codes + own_code_word(bits) + (bits - 1) * kPlaneWords;
  uint32_t words[kMostWarpBits];
  ATOMO_UNROLL
  for (int i = 0; i < kMostWarpBits; ++i)
    words[i] = i < bits ? load(last_plane - i * kPlaneWords) : 0;
  ATOMO_UNROLL
  for (int i = 0; i < kMostWarpBits; ++i) {
    if (i < bits) words[i] = transposed_bits(words[i]);
  }
  // It ends with the whole codes of the registers i, i + 4, i + 8 and so on, in four bits each.
  ATOMO_UNROLL
  for (int distance = 1; distance < kMostWarpBits; distance *= 2) {
    const uint32_t lower = lower_bits_of_pairs(distance);
    ATOMO_UNROLL
    for (int i = 0; i < kMostWarpBits; ++i) {
      if ((i & distance) != 0) continue;
      const uint32_t low = words[i];
      const uint32_t high = words[i | distance];
      words[i] = blend_bits(lower, low, high << distance);
      words[i | distance] = blend_bits(lower, low >> distance, high);
    }
  }
  for_each_register([&](int r) {
    values[r] = shuffle(own, static_cast<int>(words[r % kMostWarpBits] >> (r & -kMostWarpBits)));
  });
}

}  // namespace atomo::cuda
