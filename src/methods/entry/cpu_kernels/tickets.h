#pragma once

#include <cstdint>

#include "core/sampling.h"

namespace atomo::cpu {

struct TicketCount {
  uint64_t tickets = 0;
  int64_t certain = 0;
  int64_t non_zero = 0;

  TicketCount& operator+=(const TicketCount& other) {
    tickets += other.tickets;
    certain += other.certain;
    non_zero += other.non_zero;
    return *this;
  }
};

inline constexpr int64_t kMaxTicketEntries = 1 << 16;

/// Gives each finite value min(ceil(|value| * rate), kCertain) tickets. `count` is at most
/// kMaxTicketEntries.
TicketCount issue_tickets(const float* values, int64_t count, float rate, uint32_t* tickets);

inline constexpr uint32_t kDrawGroup = 64;

/// Makes `draw` pass `count` atoms, each with its random word. That is a multiple of kDrawGroup.
/// Writes the indices of those that it keeps, and returns their number.
uint32_t draw_fixed(const uint32_t* tickets, const uint32_t* words, int64_t count, FixedDraw& draw,
                    uint32_t* drawn);

}  // namespace atomo::cpu
