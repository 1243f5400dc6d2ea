#pragma once

#include <cstdint>

#include "core/philox.h"

namespace atomo::cpu {

/// Both kernels fill whole groups: `first` is a multiple of the group's size, and `out` has room
/// for `count` rounded up to one.
struct RandomKernels {
  /// Sets out[i] = words[first + i], in groups of kNoiseRun.
  void (*words)(const RandomWords& words, int64_t first, int64_t count, uint32_t* out);
  /// Sets out[i] = rounding_noise(words, first + i), in groups of kNoiseGroup.
  void (*noise)(const RandomWords& words, int64_t first, int64_t count, uint32_t* out);
};

const RandomKernels& random_kernels();

}  // namespace atomo::cpu
