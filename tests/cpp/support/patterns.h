// Gradients that are awkward for some method.
#pragma once

#include "support/values.h"

namespace atomo::test {

struct Pattern {
  enum Kind {
    kZeros,
    kConstant,
    kOutlier,  ///< One entry of one rank has the scale. The others stay below 1.
    kRankOne,
    kWalsh,     ///< Equal singular values, in a full matrix.
    kDiagonal,  ///< The same, in a sparse one.
    kOpposed,   ///< The first two ranks' sum passes the scale, and the last takes some of it back.
    kUneven,    ///< Rank 0 has zeros, and rank 2 is 2^60 times below rank 1.
    kNoise,
    kKinds,
  };

  Kind kind;
  /// Entries are sixty-fourths of 2^exponent, which every dtype holds, up to the dtype's limit.
  int exponent = 0;
  /// Entries stop short of 2^exponent as they do at the limit, which is no power of two.
  bool as_at_limit = false;

  Values of_rank(int rank, int64_t entries, int64_t columns, DType dtype) const;
  std::string name() const;
};

}  // namespace atomo::test
