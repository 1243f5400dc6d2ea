#pragma once

#include <cstdint>

namespace atomo::cpu {

/// These are error feedback's usual passes in float32. Each makes one trip through memory.
struct FeedbackKernels {
  /// Sets settled = pending, and then pending += gradient. Finite terms give a finite sum.
  void (*accept_and_add)(const float* gradient, int64_t count, float* pending, float* settled);
  /// Subtracts the reconstruction from `pending`, and returns true if the result is finite.
  bool (*subtract)(const float* reconstruction, int64_t count, float* pending);
};

const FeedbackKernels& feedback_kernels();

}  // namespace atomo::cpu
