// The host cannot see whether a start is cold, so it always queues two steps of the iteration. The
// first is called `extra`. Where the start is warm, it stops after P = X Q, and the second goes on
// from there.
#pragma once

#include "kernels/cuda/peak.h"
#include "kernels/cuda/thin_product.h"
#include "methods/lowrank/layout.h"

namespace atomo::cuda {

/// A step computes P = X Q, makes P orthonormal and rounds it, and computes Z = X' P. Each column
/// of those is one atom's factor, and the columns beyond the rank are zero.
struct LowRankJob {
  PieceLocation location;
  LowRankLayout layout;
  // `peak` and `is_warm` start each encode at zero.
  uint64_t* peak;
  uint64_t* is_warm;

  ThinMatrix q;  ///< In the end this holds the rounded Z.
  ThinMatrix p;
  ThinMatrix z;
  ThinProduct left_product;
  ThinProduct right_product;
  Whitening whitening;  ///< Its Y is P as the product gives it.

  // These hold sums over each strip.
  float* p_overlaps;
  float* q_overlaps;
  Quad<float>* z_squares;
  Quad<float>* z_along_q;

  ATOMO_DEVICE int exponent() const { return Peak::at(peak).exponent(LowRankLayout::kSlack); }
  ATOMO_DEVICE bool skips(bool extra) const {
    return Peak::at(peak).nothing_to_code() || (extra && load(is_warm) != 0);
  }
  ATOMO_DEVICE float* body(const EncodeArgs& call) const {
    return call.at<float>(location, sizeof(PieceHeader));
  }

  /// Adds up one plane of `z_squares` or `z_along_q`.
  ATOMO_DEVICE Quad<float> sum_strips(const Quad<float>* parts, int plane) const {
    const int strips = z.strips();
    Quad<float> sums = {};
    for (int strip = 0; strip < strips; ++strip)
      sums = sums + load(parts + strip * z.planes + plane);
    return sums;
  }
  /// Returns the factors that make a plane of Z into unit vectors, which are the next warm start.
  ATOMO_DEVICE Quad<float> inverse_norms(int plane) const {
    Quad<float> factors = sum_strips(z_squares, plane);
    ATOMO_UNROLL
    for (int j = 0; j < 4; ++j) factors[j] = factors[j] > 0x1p-120F ? 1 / sqrtf(factors[j]) : 0;
    return factors;
  }
};

}  // namespace atomo::cuda
