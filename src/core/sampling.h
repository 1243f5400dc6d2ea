// This is the paper's Algorithm 1 and the two draws, for lists of atoms short enough for one
// thread.
#pragma once

#include <cmath>

#include "atomo/method.h"
#include "core/philox.h"

namespace atomo {

/// A ticket is a probability of 2^-30. Probabilities are counted in whole tickets, so that their
/// sums are exact. An atom is scaled by the probability that it really has, so rounding to tickets
/// adds no bias.
inline constexpr int kTicketBits = 30;
inline constexpr uint32_t kCertain = 1U << kTicketBits;

ATOMO_HD inline uint32_t draw_ticket(uint32_t word) { return word >> (32 - kTicketBits); }

ATOMO_HD inline float inverse_probability(uint32_t tickets) {
  return static_cast<float>(kCertain) / static_cast<float>(tickets);
}

/// Algorithm 1 makes the atoms above `largest` certain, and the others share the rest of the budget
/// in proportion. Shares are relative to `largest`, so that no range of magnitudes overflows.
struct Threshold {
  double largest;
  double probability_of_largest;

  ATOMO_HD double probability(double magnitude) const {
    if (magnitude > largest) return 1;
    return magnitude == 0 ? 0 : magnitude / largest * probability_of_largest;
  }
};

/// Runs Algorithm 1 without its sort. Each turn makes certain all the atoms that the paper's loop
/// would pass at the present sum. `magnitudes` are finite and not negative.
template <class T>
ATOMO_HD Threshold find_threshold(const T* magnitudes, int64_t count, double budget) {
  double ceiling = HUGE_VAL;
  for (;;) {
    double largest = 0;
    double left = budget;
    for (int64_t i = 0; i < count; ++i) {
      if (magnitudes[i] > ceiling) {
        left -= 1;
      } else if (magnitudes[i] > largest) {
        largest = magnitudes[i];
      }
    }
    if (largest == 0) return {0, 0};
    double sum = 0;
    for (int64_t i = 0; i < count; ++i) {
      if (magnitudes[i] <= ceiling) sum += magnitudes[i] / largest;
    }
    if (left <= sum) return {largest, left > 0 ? left / sum : 0};
    ceiling = fmin(largest * (sum / left), nextafter(largest, 0.0));
  }
}

/// Gives every non-zero atom at least one ticket, and all of them at most ceil(budget) atoms'
/// worth.
template <class T>
ATOMO_HD void assign_tickets(const T* magnitudes, int64_t count, double budget, uint32_t* tickets) {
  const Threshold threshold = find_threshold(magnitudes, count, budget);
  uint64_t total = 0;
  for (int64_t i = 0; i < count; ++i) {
    const auto share = static_cast<uint32_t>(threshold.probability(magnitudes[i]) * kCertain);
    tickets[i] = share == 0 && magnitudes[i] > 0 ? 1 : share;
    total += tickets[i];
  }
  // The single tickets can overfill the slots. Every atom gives back the same small share.
  const uint64_t limit = static_cast<uint64_t>(ceil(fmin(budget, double(count)))) << kTicketBits;
  while (total > limit) {
    const double excess = static_cast<double>(total - limit) / static_cast<double>(total);
    for (int64_t i = 0; i < count && total > limit; ++i) {
      if (tickets[i] <= 1) continue;
      const auto returned = static_cast<uint32_t>(ceil((tickets[i] - 1) * excess));
      tickets[i] -= returned;
      total -= returned;
    }
  }
}

/// Writes the indices of the atoms drawn, in order, and returns their number.
///
/// kFixed lays the tickets end to end and keeps the atoms under u, u + 1, u + 2, ... for one
/// uniform u, so it never draws more than the total rounded up. kIndependent tosses a coin for each
/// atom.
ATOMO_HD inline uint32_t draw_atoms(const uint32_t* tickets, int64_t count, Draw draw,
                                    const RandomWords& words, uint32_t* drawn) {
  uint32_t kept = 0;
  uint32_t position = draw_ticket(words[0]);
  for (int64_t i = 0; i < count; ++i) {
    if (draw == Draw::kIndependent) position = draw_ticket(words[i]);
    position += tickets[i];
    if (position >= kCertain) drawn[kept++] = static_cast<uint32_t>(i);
    position %= kCertain;
  }
  return kept;
}

}  // namespace atomo
