// A piece is a run of a layer's entries that is coded on its own. Each method has one layout type,
// which says where everything lies in a piece's payload, for host and device code alike. Numbers
// are little-endian. docs/internals/payload-format.md describes the same for readers in other
// languages.
#pragma once

#include <bit>

#include "core/portable.h"

namespace atomo {

static_assert(std::endian::native == std::endian::little);

/// Every piece's payload starts on such a boundary and fills a whole number of them. Bytes that
/// hold nothing are zero.
inline constexpr size_t kPayloadAlignment = 16;

/// This limit keeps indices within 32 bits, and lets every entry have a non-zero probability.
inline constexpr int64_t kMaxPieceEntries = int64_t{1} << 28;

ATOMO_HD constexpr size_t aligned_size(size_t num_bytes) {
  return round_up(num_bytes, kPayloadAlignment);
}

/// Exponents lie within +-kExponentLimit. An all-zero piece may take the least, so that it does not
/// set the scale on which other ranks' pieces are summed.
inline constexpr int32_t kExponentLimit = 1100;

/// This header opens the payload of every method but `dense`.
struct PieceHeader {
  /// The piece is 2^exponent times what the body says. This keeps float64 gradients, and scaled
  /// atoms near the type's limits, within float32's range.
  int32_t exponent = 0;
  /// This is 1 if the piece held an inf or a NaN. It then decodes to NaN, whatever the body says.
  uint32_t non_finite = 0;
  uint32_t atoms = 0;  ///< The body holds this many entries or singular triplets.
  uint32_t rows = 0;   ///< The body holds this many rows of a spectral remainder.
};
static_assert(sizeof(PieceHeader) == kPayloadAlignment);

}  // namespace atomo
