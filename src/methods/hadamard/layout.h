#pragma once

#include <cmath>

#include "core/layout/header.h"
#include "core/layout/row_grid.h"
#include "core/layout/row_sizes.h"
#include "core/philox.h"

namespace atomo {

/// The payload is a header, whose `atoms` and `rows` hold the rotation's key; one float32 scale a
/// block; the codes of the rotated entries, group by group; and, where blocks hold several rows,
/// `size_bytes` of RowSizes for every kBlock entries. Their step is the lowest byte of the scales.
///
/// The piece is padded with zeros to whole groups. Blocks have kBlock entries, and what is left
/// over splits into falling powers of two. A round of the rotation flips signs at random, and then
/// takes each block's Walsh-Hadamard transform, without normalising.
///
/// A group has `bits` planes of kRow bytes: the signs, then the bits of the magnitude's index from
/// the highest down. Bit k of byte j belongs to entry k * kRow + j, so a vector of any width, or a
/// GPU thread, gets its bits by a shift. A group's random signs are one such plane.
struct HadamardLayout {
  static constexpr int kRow = 16;
  static constexpr int kGroup = 8 * kRow;
  static constexpr int kBlock = 8 * kGroup;
  /// A peak within 2^+-kSlack keeps a block's squared norm in range through both rounds.
  static constexpr int kSlack = 30;

  int64_t entries;
  int bits;
  /// With feedback, scales minimise the error and may be biased, and the rotation has one round.
  bool feedback;
  int size_bytes = 0;  ///< This is 0 if no block holds parts of two rows.
  RowGrid row_grid = {};

  /// After one round the entries of a sparse block are far from normal, which biases the estimate.
  /// The second round sees a dense block.
  ATOMO_HD constexpr int rounds() const { return feedback ? 1 : 2; }
  ATOMO_HD constexpr int64_t padded() const { return round_up<int64_t>(entries, kGroup); }
  /// Returns the size of the block that holds an entry below padded().
  ATOMO_HD constexpr int block_size(int64_t entry) const {
    int size = kBlock;
    while ((entry | (size - 1)) >= padded()) size /= 2;
    return size;
  }
  /// Counts the blocks before the one that starts at `first`, which may also be padded().
  ATOMO_HD static constexpr int64_t blocks_before(int64_t first) {
    const int64_t groups = first / kGroup;
    return groups / 8 + (groups >> 2 & 1) + (groups >> 1 & 1) + (groups & 1);
  }

  ATOMO_HD static constexpr size_t scales_offset() { return sizeof(PieceHeader); }
  /// Returns the offset of the group that starts at `first`.
  ATOMO_HD constexpr size_t codes_offset(int64_t first = 0) const {
    return scales_offset() + aligned_size(blocks_before(padded()) * sizeof(float)) +
           first / 8 * bits;
  }
  /// Sizes go by runs of kBlock entries, so the short blocks at the end count as one.
  ATOMO_HD constexpr size_t sizes_offset(int64_t block = 0) const {
    return codes_offset(padded()) + block * size_bytes;
  }
  ATOMO_HD constexpr size_t used_bytes() const {
    return sizes_offset(ceil_div<int64_t>(entries, kBlock));
  }
  ATOMO_HD constexpr RowParts row_parts(int64_t block) const {
    const auto within = [](int64_t count) {
      return static_cast<int>(count < kBlock ? count : kBlock);
    };
    return {within(entries - block * kBlock), within(row_grid.left_in_row(block * kBlock)),
            within(row_grid.length)};
  }
  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return true; }
  ATOMO_HD constexpr size_t num_bytes() const { return aligned_size(used_bytes()); }

  ATOMO_HD static PieceHeader with_key(PieceHeader header, const PieceRng& rng) {
    const RandomWords words = rng.words(RngStream::kSketch);
    const PhiloxWords key = philox(words.key, words.subsequence, 0);
    return {header.exponent, header.non_finite, key.word[0], key.word[1]};
  }
  /// Returns the random signs of one round, four words for each group.
  ATOMO_HD static RandomWords signs(const PieceHeader& header, int round) {
    return {uint64_t{header.rows} << 32 | header.atoms, static_cast<uint64_t>(round)};
  }

  /// These are the inner products of a rotated block y and its levels q.
  struct Fit {
    float yy;
    float yq;
    float qq;
  };
  /// A block with less than this `yy` is sent as zero.
  static constexpr float kLeastSquare = 0x1p-110F;

  /// A block decodes to this scale times the transposed rotation of its levels.
  ATOMO_HD float scale(int size, const Fit& fit) const {
    if (!(fit.yy >= kLeastSquare)) return 0;
    const auto gain = static_cast<float>(feedback ? size : size * size);
    return (feedback ? fit.yq / fit.qq : fit.yy / fit.yq) / gain;
  }

  /// Returns the word that holds a block's scale and the step of its RowSizes.
  ATOMO_HD uint32_t scale_word(float scale, uint32_t step) const {
    const auto word = bit_cast<uint32_t>(scale);
    return size_bytes == 0 ? word : ((word + 0x80) & ~0xffU) | step;
  }
  ATOMO_HD float scale_in(uint32_t word) const {
    return bit_cast<float>(size_bytes == 0 ? word : word & ~0xffU);
  }
  ATOMO_HD static uint32_t step_in(uint32_t word) { return word & 0xff; }
};

}  // namespace atomo
