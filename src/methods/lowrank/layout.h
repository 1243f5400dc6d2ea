#pragma once

#include "methods/spectral/layout.h"

namespace atomo {

inline constexpr int kMaxRank = 64;

/// The payload is that of a fixed spectral draw, with no remainder rows.
///
/// One step of subspace iteration makes it: P = X Q is made orthonormal and rounded, and then
/// X' P is rounded too. Its unit vectors are the warm start, from which the next Q comes.
struct LowRankLayout {
  /// A peak within 2^+-kSlack keeps the factors' squared norms in range.
  static constexpr int kSlack = 20;

  SpectralLayout atoms;

  ATOMO_HD constexpr int rank() const { return static_cast<int>(atoms.slots); }
  ATOMO_HD constexpr bool fixed_size() const { return true; }
  ATOMO_HD constexpr size_t num_bytes() const { return atoms.num_bytes(); }
  ATOMO_HD constexpr int64_t warm_floats() const { return atoms.slots * atoms.columns; }

  /// An entry of Q is this gain times the warm start's entry, plus jitter. A cold start is jitter
  /// alone. The jitter also lets a warm start find atoms that are orthogonal to it.
  ATOMO_HD float warm_gain() const { return 64 * sqrtf(static_cast<float>(atoms.columns)); }
  ATOMO_HD static float jitter(uint32_t word) {
    return static_cast<float>(static_cast<int32_t>(word)) * 0x1p-31F;
  }
};

/// Finds weights for the rounded atoms, by Gauss-Seidel sweeps over the least-squares problem.
/// `gram` holds the atoms' inner products, and `along` theirs with the matrix. It starts from zero
/// and no step raises the error, so the result is a contraction whatever the atoms are.
ATOMO_HD inline void fit_gains(const float* gram, const float* along, int rank, float* gains) {
  constexpr int kSweeps = 3;
  for (int k = 0; k < rank; ++k) gains[k] = 0;
  for (int step = 0; step < kSweeps * rank; ++step) {
    const int k = step % rank;
    float left = along[k];
    for (int j = 0; j < rank; ++j) left -= j == k ? 0 : gram[k * rank + j] * gains[j];
    gains[k] = gram[k * rank + k] > 0x1p-120F ? left / gram[k * rank + k] : 0;
  }
}

}  // namespace atomo
