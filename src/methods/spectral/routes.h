#pragma once

#include <optional>

#include "codec/piece_reader.h"
#include "core/philox.h"
#include "methods/spectral/layout.h"

namespace atomo {

struct SpectralJob {
  const SpectralLayout& layout;
  const PieceReader& source;
  PieceRng rng;
  ThreadPool& pool;
  float* body;     ///< This points just past the payload's header.
  float* factors;  ///< This holds the unrounded triplets. At 32 bits it equals `body`.

  float* left(int64_t atom) const { return factors + atom * layout.triplet_floats(); }
  float* right(int64_t atom) const { return left(atom) + layout.rows; }
};

/// Returns true if float32 is safe for a matrix with this squared norm: for its Gram matrix, the
/// square of that, and atoms scaled by any probability. A normalised source always is.
inline bool within_safe_range(double squared_norm) {
  return squared_norm >= 0x1p-40 && squared_norm <= 0x1p40;
}

// Each encoder writes the factors and any remainder, and returns the header, or returns nothing
// outside the safe range. Gradients are nearly always within it, so they are spared the pass that
// normalising takes.

/// This encoder serves SpectralRoute::kGram and kSvd.
std::optional<PieceHeader> encode_with_full_basis(const SpectralJob& job);
std::optional<PieceHeader> encode_with_subspace(const SpectralJob& job);

}  // namespace atomo
