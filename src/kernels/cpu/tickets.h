#pragma once

#include <cstdint>

namespace atomo::cpu {

struct Tally {
  uint64_t tickets = 0;
  int64_t certain = 0;
  int64_t non_zero = 0;

  Tally& operator+=(const Tally& other) {
    tickets += other.tickets;
    certain += other.certain;
    non_zero += other.non_zero;
    return *this;
  }
};

inline constexpr int64_t kMaxTicketEntries = 1 << 16;

/// Gives each finite value min(ceil(|value| * rate), kCertain) tickets, for up to
/// kMaxTicketEntries.
Tally issue_tickets(const float* values, int64_t count, float rate, uint32_t* tickets);

}  // namespace atomo::cpu
