#pragma once

#include "codec/piece_reader.h"
#include "methods/tight/layout.h"

namespace atomo {

/// Finds a matrix's atoms, and writes the body of `payload`. Returns false, with the body in any
/// state, if the matrix is zero, not finite, or too small or large for float32.
bool write_leading_atoms(const TightLayout& layout, const PieceReader& source, const PieceRng& rng,
                         std::byte* payload, ThreadPool& pool);

}  // namespace atomo
