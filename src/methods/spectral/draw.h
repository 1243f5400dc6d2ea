// Every route and device draws a payload's triplets from a spectrum with these functions.
#pragma once

#include "core/sampling.h"
#include "methods/spectral/layout.h"

namespace atomo {

/// draw_triplets samples from the basis, and from one share of the remainder for each slot.
ATOMO_HD inline int64_t candidate_count(const SpectralLayout& layout) {
  return layout.basis + (layout.route == SpectralRoute::kSubspace ? layout.slots : 0);
}

/// Turns squared singular values into coefficients, of at least `floor` times the largest.
ATOMO_HD inline void squares_to_coefficients(double* values, int64_t count, double floor) {
  double largest = 0;
  for (int64_t i = 0; i < count; ++i) largest = fmax(largest, values[i]);
  for (int64_t i = 0; i < count; ++i) values[i] = sqrt(fmax(values[i], largest * floor * floor));
}

struct SpectralDraw {
  uint32_t triplets;  ///< The first `triplets` elements of `drawn` are their indices.
  double row_budget;  ///< Algorithm 1 draws this many remainder rows, which may be 0.
  double row_gain;    ///< Each row is multiplied by this and by its inverse probability.
};

/// Draws triplets, and decides how much of the payload goes to the remainder. The arrays have
/// candidate_count elements, of which the caller fills the basis's coefficients.
///
/// Drawing r rows a slot, a remainder whose row norms add up to N has the variance of atoms whose
/// coefficients add up to N / sqrt(r). It enters Algorithm 1 as such atoms, and gets the slots that
/// they win. The rows' own draw is unbiased in any number of slots but none, so a gain is due only
/// where the remainder expects less than one.
ATOMO_HD inline SpectralDraw draw_triplets(const SpectralLayout& layout, double sum_of_row_norms,
                                           const PieceRng& rng, double* coefficients,
                                           uint32_t* tickets, uint32_t* drawn) {
  const int64_t count = candidate_count(layout);
  const auto slots = static_cast<double>(layout.slots);
  const double rows_a_slot = static_cast<double>(layout.rows_in_slots(layout.slots)) / slots;
  for (int64_t i = layout.basis; i < count; ++i) {
    coefficients[i] = sum_of_row_norms / sqrt(rows_a_slot) / slots;
  }
  assign_tickets(coefficients, count, layout.budget, tickets);
  const uint32_t kept =
      draw_atoms(tickets, count, layout.draw, rng.words(RngStream::kAtoms), drawn);

  uint32_t triplets = 0;
  while (triplets < kept && drawn[triplets] < layout.basis) ++triplets;
  double expected_slots = 0;
  for (int64_t i = layout.basis; i < count; ++i) expected_slots += tickets[i] / double{kCertain};
  if (layout.draw == Draw::kIndependent) return {triplets, expected_slots * rows_a_slot, 1};
  return {triplets, static_cast<double>(layout.rows_in_slots(kept - triplets)),
          expected_slots > 0 && expected_slots < 1 ? 1 / expected_slots : 1};
}

}  // namespace atomo
