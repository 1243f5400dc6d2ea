#pragma once

#include <cstdint>

namespace atomo::cpu {

/// Error feedback's usual step, in float32, with one trip through memory each.
struct CarryKernels {
  /// settled = pending, and then pending += gradient. Finite terms give a finite sum.
  void (*accept_and_add)(const float* gradient, int64_t count, float* pending, float* settled);
  /// pending -= reconstruction. Returns whether all of it is finite.
  bool (*subtract)(const float* reconstruction, int64_t count, float* pending);
};

const CarryKernels& carry_kernels();

}  // namespace atomo::cpu
