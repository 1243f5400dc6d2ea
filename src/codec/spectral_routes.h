#pragma once

#include <optional>

#include "codec/source.h"
#include "core/philox.h"

namespace atomo {

struct SpectralJob {
  const SpectralLayout& layout;
  const Source& source;
  PieceRng rng;
  ThreadPool& pool;
  float* body;     ///< The payload, after its header.
  float* factors;  ///< The triplets before rounding. This is `body` where they are not rounded.

  float* left(int64_t atom) const { return factors + atom * layout.triplet_floats(); }
  float* right(int64_t atom) const { return left(atom) + layout.rows; }
};

/// Whether float32 is safe for a matrix with this squared norm: for its Gram matrix, the square of
/// that, and atoms scaled by any probability. A normalised source always is.
inline bool within_safe_range(double squared_norm) {
  return squared_norm >= 0x1p-40 && squared_norm <= 0x1p40;
}

// Each writes the factors and any remainder, and returns the header, or returns nothing outside the
// safe range. Gradients are nearly always within it, so they are spared the pass that normalising
// takes.

/// SpectralRoute::kGram and kSvd.
std::optional<PieceHeader> encode_with_full_basis(const SpectralJob& job);
std::optional<PieceHeader> encode_with_subspace(const SpectralJob& job);

}  // namespace atomo
