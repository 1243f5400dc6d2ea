#pragma once

#include <cstdint>

#include "core/text.h"

namespace atomo {

/// The group's size is bounded because every rank keeps buffers for each of the others.
inline constexpr int kMaxRanks = 1 << 20;

inline int checked_ranks(int64_t ranks) {
  if (ranks < 1 || ranks > kMaxRanks) {
    refuse("a group has ", ranks, " ranks; from 1 to ", kMaxRanks, " are valid");
  }
  return static_cast<int>(ranks);
}

}  // namespace atomo
