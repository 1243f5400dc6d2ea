#pragma once

#include "core/philox.h"
#include "methods/quantised/layout.h"

namespace atomo {

/// A factor is one vector of an outer product, stored in 4-byte words. At 32 bits those are its
/// floats. Otherwise they are a float32 scale for each block, and then the codes of `quantiser`,
/// padded to a multiple of eight.
struct FactorLayout {
  static constexpr int64_t kBlock = 128;
  /// Given as the rounding noise, this word rounds to the nearest level.
  static constexpr uint32_t kNearest = 0x80000000U;

  int64_t length;
  int bits;

  ATOMO_HD constexpr bool rounded() const { return bits < 32; }
  ATOMO_HD constexpr QuantisedLayout quantiser() const {
    return {length, kBlock, (1 << (bits - 1)) - 1, bits, 0x1p30F, 0x1.fffffep127F, Coding::kPacked};
  }
  ATOMO_HD constexpr int64_t blocks() const { return ceil_div(length, kBlock); }
  ATOMO_HD constexpr int64_t code_words() const {
    return ceil_div<int64_t>(round_up<int64_t>(length, 8) * bits, 32);
  }
  /// Returns how many leading words are floats. Scaling those scales the whole vector.
  ATOMO_HD constexpr int64_t floats() const { return rounded() ? blocks() : length; }
  ATOMO_HD constexpr int64_t words() const { return floats() + (rounded() ? code_words() : 0); }
  /// Factors share no noise group, so they are rounded independently.
  ATOMO_HD constexpr int64_t noise_entries() const { return round_up(length, kNoiseGroup); }
};

}  // namespace atomo
