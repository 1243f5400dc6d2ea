#pragma once

#include "atomo/method.h"
#include "core/layout/header.h"

namespace atomo {

struct SampledEntry {
  uint32_t index;
  float value;  ///< The value is already divided by its probability.
};

/// The payload is a header, then its `atoms` entries by rising index. A fixed draw pads them to
/// `slots`.
struct EntryLayout {
  int64_t entries;
  double budget;  ///< The budget is at most `entries`, and gives each entry four tickets or more.
  int64_t slots;  ///< This is the budget, rounded up.
  Draw draw;

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return draw == Draw::kFixed; }
  ATOMO_HD static constexpr size_t bytes_for(int64_t atoms) {
    return sizeof(PieceHeader) + aligned_size(atoms * sizeof(SampledEntry));
  }
  /// Returns the size of a fixed draw, which is about the mean size of an independent one.
  ATOMO_HD constexpr size_t num_bytes() const { return bytes_for(slots); }
};

}  // namespace atomo
