#pragma once

#include <cmath>

#include "atomo/method.h"
#include "core/layout/header.h"
#include "core/power.h"

namespace atomo {

/// This divides by a scale in two factors, since the reciprocal of a tiny scale overflows.
struct Normaliser {
  float boost;
  float factor;

  /// Maps `scale`, which is finite, to `target`. A zero scale maps everything to zero.
  ATOMO_HD static Normaliser of(float scale, float target) {
    const float boost = scale < 0x1p-64F ? 0x1p64F : 1.0F;
    return {boost, scale > 0 ? target / (scale * boost) : 0.0F};
  }
  ATOMO_HD float operator()(float value) const { return value * boost * factor; }
};

/// The payload is a header, one float32 scale a block, then one code an entry: its signed level
/// plus `levels`, in `bits` bits, lowest bit first. A block that holds an inf or a NaN has a NaN
/// scale and level 0.
///
/// The member functions define the arithmetic, which every kernel reproduces bit for bit.
struct QuantisedLayout {
  int64_t entries;
  int64_t block;  ///< A block has from 1 to `entries` entries.
  int levels;
  int bits;
  float norm_order;
  /// Scales stop at the dtype's limit. Any scale from the block's maximum up is unbiased.
  float largest_scale;
  Coding coding;

  ATOMO_HD constexpr int64_t blocks() const { return ceil_div(entries, block); }
  ATOMO_HD static constexpr size_t scales_offset() { return sizeof(PieceHeader); }
  ATOMO_HD constexpr size_t codes_offset() const {
    return scales_offset() + aligned_size(blocks() * sizeof(float));
  }
  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return coding == Coding::kPacked; }
  /// Returns the packed size. An Elias payload's size depends on its entries.
  ATOMO_HD constexpr size_t num_bytes() const {
    return codes_offset() + aligned_size(ceil_div<size_t>(entries * bits, 8));
  }

  ATOMO_HD constexpr bool uses_max_norm() const { return norm_order > 0x1p20F; }
  /// Returns an entry's part in its block's norm, where `to_unit` maps the block's maximum to 1.
  /// Parts are whole numbers, so their sum is the same in any order.
  ATOMO_HD uint32_t norm_term(float value, Normaliser to_unit) const {
    const float scaled = to_unit(fabsf(value));
    const float ratio = scaled < 1 ? scaled : 1;
    const float power = norm_order == 1   ? ratio
                        : norm_order == 2 ? ratio * ratio
                                          : portable_pow(ratio, norm_order);
    // NOLINTNEXTLINE(bugprone-incorrect-roundings): never negative, and lround does not vectorise.
    return static_cast<uint32_t>(static_cast<int32_t>(power * 0x1p30F + 0.5F));
  }
  /// Returns the scale of a finite block under any norm but max.
  ATOMO_HD float scale_from_terms(float maximum, uint64_t sum_of_terms) const {
    const float counted = static_cast<float>(sum_of_terms) * 0x1p-30F;
    const float sum = counted > 1 ? counted : 1;
    const float root = norm_order == 1   ? sum
                       : norm_order == 2 ? sqrtf(sum)
                                         : portable_pow(sum, 1 / norm_order);
    const float scale = maximum * root;
    return scale < largest_scale ? scale : largest_scale;
  }

  /// Rounding is done in 32-bit fixed point, with all the bits that the code leaves free.
  ATOMO_HD constexpr int fraction_bits() const { return 31 - bits; }
  ATOMO_HD Normaliser to_fixed_point(float scale) const {
    return Normaliser::of(scale, static_cast<float>(levels << fraction_bits()));
  }
  ATOMO_HD uint32_t code(float value, Normaliser to_fixed, uint32_t noise) const {
    const int32_t sum = static_cast<int32_t>(to_fixed(value)) + (levels << fraction_bits()) +
                        static_cast<int32_t>(noise >> (32 - fraction_bits()));
    const int32_t rounded = sum < 0 ? 0 : sum >> fraction_bits();
    return static_cast<uint32_t>(rounded < 2 * levels ? rounded : 2 * levels);
  }

  /// Returns the distance between levels in a sum where this payload has the given weight.
  ATOMO_HD float step(float scale, float weight) const {
    return scale * (weight / static_cast<float>(levels));
  }
  ATOMO_HD float value(uint32_t code, float step) const {
    return static_cast<float>(static_cast<int32_t>(code) - levels) * step;
  }
};

/// Every decoder turns a block's codes into values with this. The step between a tiny scale's
/// levels would be a coarse denormal or zero, so it is scaled up, and each value is scaled back by
/// `shrink`.
struct LevelStep {
  float size;
  float shrink;

  ATOMO_HD static LevelStep of(const QuantisedLayout& layout, float scale, float weight) {
    if (scale < 0x1p-64F) return {layout.step(scale * 0x1p64F, weight), 0x1p-64F};
    return {layout.step(scale, weight), 1};
  }
  ATOMO_HD float value(const QuantisedLayout& layout, uint32_t code) const {
    return layout.value(code, size) * shrink;
  }
};

}  // namespace atomo
