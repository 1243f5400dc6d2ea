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

/// A fixed draw is Chromy's sequential sampling. It lays the tickets end to end, and at every point
/// it has drawn the whole atoms' worth that lie behind, or one more with the probability of the
/// fraction left over. So each atom has its own probability, and no more come out than the total
/// rounded up. Each choice takes a fresh random word. With a single one, as in systematic sampling,
/// equal atoms would be drawn at equal distances, and so from a few columns of a matrix.
struct FixedDraw {
  /// The draw passes some tickets in a turn. If that decides, the draw is ahead afterwards unless
  /// the turn crosses a whole number. Any other turn leaves it as it was.
  struct Turn {
    bool crosses;
    bool decides;
  };

  uint64_t position = 0;
  bool ahead = false;  ///< One more atom is drawn than the position's whole number.

  /// Only the fractions of `position` and `tickets` count.
  ATOMO_HD static Turn turn(uint32_t position, uint32_t tickets, uint32_t word) {
    const uint32_t before = position % kCertain;
    const uint32_t own = tickets % kCertain;
    const bool crosses = before + own >= kCertain;
    const uint32_t range = crosses ? before : kCertain - before;
    const auto point = static_cast<uint32_t>(uint64_t{word} * range >> 32);
    return {crosses, point < (crosses ? kCertain - own : own)};
  }

  /// Returns the number of atoms drawn so far, which is the next one's slot.
  ATOMO_HD uint32_t drawn() const {
    return static_cast<uint32_t>(position >> kTicketBits) + (ahead ? 1 : 0);
  }

  /// Passes one atom, or a group of them, and returns how many atoms that adds.
  ATOMO_HD uint32_t pass(uint64_t tickets, uint32_t word) {
    const uint32_t before = drawn();
    const Turn own = turn(static_cast<uint32_t>(position), static_cast<uint32_t>(tickets), word);
    if (own.decides) ahead = !own.crosses;
    position += tickets;
    return drawn() - before;
  }

  /// Passes a group, and returns a draw that picks its share among the group's own atoms, so that
  /// groups can be drawn side by side. That draw starts after an imagined atom, which brings the
  /// group's tickets up to a whole number, and is drawn if the group's share was rounded down.
  ATOMO_HD FixedDraw split(uint64_t tickets, uint32_t word) {
    const uint64_t first_slot = drawn();
    const uint64_t imagined = (kCertain - tickets % kCertain) % kCertain;
    const bool rounded_down = uint64_t{pass(tickets, word)} << kTicketBits < tickets;
    return {((first_slot - (rounded_down ? 1 : 0)) << kTicketBits) + imagined, rounded_down};
  }
};

/// Atom i of a draw takes random word i. Groups, and groups of groups, take theirs from here on.
inline constexpr uint64_t kGroupWords = uint64_t{1} << 32;
inline constexpr uint64_t kOuterGroupWords = uint64_t{2} << 32;

/// Writes the indices of the atoms drawn, in order, and returns their number. kIndependent tosses a
/// coin for each atom.
ATOMO_HD inline uint32_t draw_atoms(const uint32_t* tickets, int64_t count, Draw draw,
                                    const RandomWords& words, uint32_t* drawn) {
  uint32_t kept = 0;
  FixedDraw fixed;
  PhiloxWords four = {};
  for (int64_t i = 0; i < count; ++i) {
    if (i % 4 == 0) four = philox(words.key, words.subsequence, i / 4);
    const uint32_t word = four.word[0];
    four = {{four.word[1], four.word[2], four.word[3], 0}};
    const bool keeps = draw == Draw::kFixed ? fixed.pass(tickets[i], word) != 0
                                            : draw_ticket(word) + tickets[i] >= kCertain;
    if (keeps) drawn[kept++] = static_cast<uint32_t>(i);
  }
  return kept;
}

}  // namespace atomo
