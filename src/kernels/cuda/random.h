#pragma once

#include "kernels/cuda/block.h"

// Including all of curand_kernel.h would bring megabytes of tables for the other generators.
#include <curand_philox4x32_x.h>

namespace atomo::cuda {

/// Returns words 4 * index to 4 * index + 3 of a sequence, from cuRAND's device generator.
ATOMO_DEVICE Quad<uint32_t> four_words(const RandomWords& words, uint64_t index) {
  const auto low = [](uint64_t value) { return static_cast<uint32_t>(value); };
  const uint4 result = curand_Philox4x32_10(
      {low(index), low(index >> 32), low(words.subsequence), low(words.subsequence >> 32)},
      {low(words.key), low(words.key >> 32)});
  return {{result.x, result.y, result.z, result.w}};
}

/// Returns rounding_noise for four entries from a multiple of four, before its rotation.
ATOMO_DEVICE Quad<uint32_t> noise_words(const RandomWords& words, uint64_t entry) {
  return four_words(words, (entry / kNoiseGroup * kNoiseRun + entry % kNoiseRun) / 4);
}

}  // namespace atomo::cuda
