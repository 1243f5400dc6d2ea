// These types expand one rank's outer products and remainder rows on a thread's patch, in the CPU's
// order and with no fused operation.
#pragma once

#include "kernels/cuda/factor.h"
#include "kernels/cuda/patch.h"
#include "methods/spectral/layout.h"

namespace atomo::cuda {

/// This is a piece, with what a decoder needs of its layout. A piece has at most 2^28 entries, so
/// these numbers fit in 32 bits, in which a GPU computes addresses far faster.
struct FactorJob {
  PieceLocation location;
  int rows;
  int columns;
  int slots;
  int bits;
  bool balanced;
  // These count the body's words.
  uint32_t first_atom;
  uint32_t left_words;
  uint32_t triplet_words;
  uint32_t row_head_words;  ///< A remainder row has these in the lists of indices and scales.
  uint32_t row_value_words;

  static FactorJob of(const Placed<SpectralLayout>& piece) {
    const SpectralLayout& layout = piece.layout;
    const int64_t row_value_words =
        layout.right().rounded() ? layout.right().words() : layout.row_code_words();
    return {piece.location,
            static_cast<int>(layout.rows),
            static_cast<int>(layout.columns),
            static_cast<int>(layout.slots),
            layout.bits,
            layout.balanced,
            static_cast<uint32_t>(layout.left_factor(0)),
            static_cast<uint32_t>(layout.left().words()),
            static_cast<uint32_t>(layout.triplet_words()),
            static_cast<uint32_t>(layout.row_words() - row_value_words),
            static_cast<uint32_t>(row_value_words)};
  }
  ATOMO_HD FactorLayout factor(int length) const { return {static_cast<uint32_t>(length), bits}; }
  ATOMO_HD bool rounded() const { return factor(rows).rounded(); }
};

class FactorPayload {
 public:
  ATOMO_DEVICE FactorPayload(const FactorJob& job, const DecodeArgs& call, int rank)
      : job_(job),
        header_(load_header(call.at<std::byte>(job.location, rank, 0))),
        body_(call.at<float>(job.location, rank, sizeof(PieceHeader))) {}

  ATOMO_DEVICE const PieceHeader& header() const { return header_; }
  ATOMO_DEVICE const float* body() const { return body_; }
  ATOMO_DEVICE int atoms() const { return static_cast<int>(header_.atoms); }
  ATOMO_DEVICE const float* left(int atom) const {
    return body_ + (job_.first_atom + atom * job_.triplet_words);
  }
  ATOMO_DEVICE const float* right(int atom) const { return left(atom) + job_.left_words; }

  /// Returns the first slot of the remainder whose row is not above the patch. For a patch outside
  /// the matrix, that is the end of the slots.
  template <class Place>
  ATOMO_DEVICE int first_slot(const Place& patch) const {
    const auto end = static_cast<int>(header_.rows);
    return patch.held == 0 ? end : count_below(row_indices(), 1, end, patch.top);
  }

  /// Adds the remainder rows from `slot` on, and returns the first slot past the patch.
  template <int kHeight, int kWidth, int kStep>
  ATOMO_DEVICE int add_rows(int slot, const Patch<kHeight, kWidth, kStep>& patch,
                            PatchValues<kHeight, kWidth>& values) const {
    const auto column = static_cast<uint32_t>(patch.left);
    Run<float, kWidth> terms;
    if (job_.rounded()) {
      return add_each_row(slot, patch, values, [&](int own) {
        const EightEntries eight(job_.factor(job_.columns), row_values(own), column / 8 * 8);
        repeat<kWidth>([&](int j) { terms[j] = eight[static_cast<int>(column % 8) + j]; });
        return terms;
      });
    }
    return add_each_row(slot, patch, values, [&](int own) {
      constexpr QuantisedLayout kQuantiser = SpectralLayout{}.row_quantiser();
      const LevelStep step = LevelStep::of(kQuantiser, load(remainder(header_.rows + own)), 1);
      const auto* bytes = reinterpret_cast<const uint8_t*>(row_values(own));
      const auto codes = load(reinterpret_cast<const Run<uint8_t, kWidth>*>(bytes + column));
      repeat<kWidth>([&](int j) { terms[j] = step.value(kQuantiser, codes[j]); });
      return terms;
    });
  }

 private:
  ATOMO_DEVICE const float* remainder(uint32_t word) const {
    return body_ + (job_.first_atom + header_.atoms * job_.triplet_words + word);
  }
  ATOMO_DEVICE const uint32_t* row_indices() const {
    return reinterpret_cast<const uint32_t*>(remainder(0));
  }
  ATOMO_DEVICE const float* row_values(int slot) const {
    return remainder(header_.rows * job_.row_head_words + slot * job_.row_value_words);
  }

  template <class Place, int kHeight, int kWidth, class TermsOf>
  ATOMO_DEVICE int add_each_row(int slot, const Place& patch, PatchValues<kHeight, kWidth>& values,
                                const TermsOf& terms_of) const {
    ATOMO_NO_UNROLL
    for (; slot < static_cast<int>(header_.rows); ++slot) {
      const auto row = static_cast<int>(load(row_indices() + slot));
      if (row > patch.row(kHeight - 1)) break;
      const Run<float, kWidth> terms = terms_of(slot);
      patch.for_each([&](int i, int j) {
        if (patch.row(i) == row) values.rows[i][j] += terms[j];
      });
    }
    return slot;
  }

  const FactorJob& job_;
  PieceHeader header_;
  const float* body_;
};

/// Calls `body(payload, weight)` for each rank, of which there is at least one. If any payload is
/// not finite, every weight is NaN, so sums may always start from zero.
template <class Body>
ATOMO_DEVICE void for_each_payload(const FactorJob& job, const DecodeArgs& call,
                                   const PayloadSum& summation, const Body& body) {
  int rank = 0;
  ATOMO_NO_UNROLL
  do {
    const FactorPayload payload(job, call, rank);
    body(payload, summation.start() + summation.weight(payload.header()));
  } while (++rank < call.payloads.count);
}

/// Returns the eight entries of a factor from `first` on, which is a multiple of eight within it.
/// Those past its end are of no use.
ATOMO_DEVICE Run<float, 8> eight_entries(const FactorLayout& layout, const float* words,
                                         int first) {
  Run<float, 8> values;
  if (layout.rounded()) {
    const EightEntries eight(layout, words, first);
    repeat<8>([&](int i) { values[i] = eight[i]; });
  } else {
    static_assert(sizeof(values) <= SpectralLayout::kTailBytes);
    repeat<8>([&](int i) { values[i] = load(words + first + i); });
  }
  return values;
}

/// These are the entries of an atom's two factors that a patch needs.
template <int kHeight, int kWidth>
struct AtomPart {
  Run<float, kHeight> left;
  Run<float, kWidth> right;
};

/// Returns the sum of the outer products of `part_of(atom)`, for at least one atom. The CPU adds
/// the first one to zero. That changes only the sign of a zero, which is lost when the ranks are
/// added to +0.
template <int kHeight, int kWidth, class PartOf>
ATOMO_DEVICE PatchValues<kHeight, kWidth> sum_of_atoms(int atoms, const PartOf& part_of) {
  PatchValues<kHeight, kWidth> values;
  const AtomPart<kHeight, kWidth> first = part_of(0);
  for_each_value<kHeight, kWidth>(
      [&](int i, int j) { values.rows[i][j] = first.left[i] * first.right[j]; });
  ATOMO_NO_UNROLL
  for (int atom = 1; atom < atoms; ++atom) {
    const AtomPart<kHeight, kWidth> part = part_of(atom);
    for_each_value<kHeight, kWidth>(
        [&](int i, int j) { values.rows[i][j] += part.left[i] * part.right[j]; });
  }
  return values;
}

}  // namespace atomo::cuda
