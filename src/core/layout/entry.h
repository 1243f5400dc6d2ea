#pragma once

#include "atomo/method.h"
#include "core/layout/header.h"

namespace atomo {

struct SampledEntry {
  uint32_t index;
  float value;  ///< Already divided by its probability.
};

/// A header, then its `atoms` entries by rising index. A fixed draw pads them to `slots`.
struct EntryLayout {
  int64_t entries;
  double budget;  ///< At most `entries`, and enough to give every entry four tickets.
  int64_t slots;  ///< The budget, rounded up.
  Draw draw;

  ATOMO_HD constexpr bool fixed_size() const { return draw == Draw::kFixed; }
  ATOMO_HD static constexpr size_t bytes_for(int64_t atoms) {
    return sizeof(PieceHeader) + aligned_size(atoms * sizeof(SampledEntry));
  }
  /// Of a fixed draw, and about the mean of an independent one.
  ATOMO_HD constexpr size_t num_bytes() const { return bytes_for(slots); }
};

}  // namespace atomo
