// Algorithm 1 gives an atom min(1, magnitude * rate), so a long list needs only the rate found. The
// number of tickets is concave in the rate. Newton's method from below therefore stays within the
// budget, and stopping early could only cost variance.
#pragma once

#include "core/sampling.h"
#include "kernels/cuda/block.h"

namespace atomo::cuda {

inline constexpr float kMostRate = 0x1p126F;

ATOMO_DEVICE uint32_t tickets_at(float rate, float value) {
  return static_cast<uint32_t>(ceilf(smaller(fabsf(value) * rate, float{kCertain})));
}

struct TicketCount {
  uint64_t tickets;
  uint64_t certain;  ///< This counts the atoms whose probability is 1.

  ATOMO_DEVICE void count(uint32_t own) {
    tickets += own;
    certain += own >> kTicketBits;
  }
  ATOMO_DEVICE TicketCount operator+(const TicketCount& other) const {
    return {tickets + other.tickets, certain + other.certain};
  }
};

/// Returns the number of tickets to aim for. That leaves room for rounding each share up, and for
/// the rounding of the rate and its products.
ATOMO_DEVICE double ticket_target(double budget, int64_t atoms) {
  return budget * kCertain * (1 - 0x1p-22) - static_cast<double>(atoms);
}

ATOMO_DEVICE float bounded_rate(double rate) {
  return static_cast<float>(smaller(rate, double{kMostRate}));
}

/// Takes one step of Newton's method. Returns `rate` itself once that is good enough.
ATOMO_DEVICE float next_rate(float rate, const TicketCount& tally, double target) {
  const uint64_t settled = tally.certain << kTicketBits;
  const double growth =
      (target - static_cast<double>(settled)) / static_cast<double>(tally.tickets - settled);
  return growth > 1 + 1e-5 ? bounded_rate(rate * growth) : rate;
}

/// Does what FixedDraw::split would do for each thread's group in turn. All threads give the same
/// `draw`, and it passes all their groups.
ATOMO_DEVICE FixedDraw split_among_threads(FixedDraw& draw, uint64_t tickets, uint32_t word,
                                           Collector<uint64_t>& collector) {
  uint64_t total = 0;
  const uint64_t position = draw.position + collector.sum_before(tickets, total);
  const FixedDraw::Turn turn =
      FixedDraw::turn(static_cast<uint32_t>(position), static_cast<uint32_t>(tickets), word);
  // The latest turn that decides has the largest mark, whose lowest bit is the outcome.
  const uint64_t mark = turn.decides ? 2 * (thread_index() + 1) + (turn.crosses ? 0 : 1) : 0;
  uint64_t last = 0;
  const uint64_t latest = collector.sum_before(mark, last, Max());
  FixedDraw own = {position, latest == 0 ? draw.ahead : latest % 2 == 1};
  draw = {draw.position + total, last == 0 ? draw.ahead : last % 2 == 1};
  return own.split(tickets, word);
}

}  // namespace atomo::cuda
