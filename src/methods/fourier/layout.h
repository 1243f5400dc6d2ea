#pragma once

#include <cmath>
#include <numbers>

#include "core/layout/factor.h"
#include "core/layout/row_grid.h"
#include "methods/entry/layout.h"

namespace atomo {

/// Each whole block within one row is replaced by its orthonormal cosine coefficients (DCT-II), and
/// all other entries stay as they are. A fixed `entry` draw samples the result.
///
/// At 32 bits the payload is that draw's. Otherwise the header is followed by the uint32 number of
/// atoms up to the end of each segment; each slot's uint16 index within its segment; and the slots'
/// values as one rounded factor. Unused slots hold zero.
struct FourierLayout {
  static constexpr int kBlock = 64;
  static constexpr int kSegment = 1 << 16;
  /// A peak within 2^+-kSlack leaves the coefficients in the range that `entry` takes as it is.
  static constexpr int kSlack = 30;

  EntryLayout sampled;
  int bits;
  RowGrid row_grid = {};

  /// Returns true if the block that starts at `first` is replaced.
  ATOMO_HD constexpr bool transforms(int64_t first) const {
    return first + kBlock <= sampled.entries && row_grid.within_one_row(first, kBlock);
  }
  ATOMO_HD constexpr FactorLayout values() const { return {sampled.slots, bits}; }
  ATOMO_HD constexpr int64_t segments() const {
    return ceil_div<int64_t>(sampled.entries, kSegment);
  }
  ATOMO_HD static constexpr size_t ends_offset() { return sizeof(PieceHeader); }
  ATOMO_HD constexpr size_t indices_offset() const { return ends_offset() + 4 * segments(); }
  ATOMO_HD constexpr size_t values_offset() const {
    return indices_offset() + round_up<size_t>(2 * sampled.slots, 4);
  }
  ATOMO_HD constexpr size_t used_bytes() const { return values_offset() + 4 * values().words(); }

  ATOMO_HD constexpr int64_t warm_floats() const { return 0; }
  ATOMO_HD constexpr bool fixed_size() const { return true; }
  ATOMO_HD constexpr size_t num_bytes() const {
    return values().rounded() ? aligned_size(used_bytes()) : sampled.num_bytes();
  }
};

/// A block, as a row, times `forward` is its coefficients. `inverse` is the transpose.
struct alignas(16) CosineTables {
  float forward[FourierLayout::kBlock][FourierLayout::kBlock];
  float inverse[FourierLayout::kBlock][FourierLayout::kBlock];
};

inline const CosineTables& cosine_tables() {
  static const CosineTables kTables = [] {
    constexpr int kSize = FourierLayout::kBlock;
    CosineTables tables = {};
    for (int i = 0; i < kSize; ++i) {
      for (int k = 0; k < kSize; ++k) {
        const double angle = (2 * i + 1) * k % (4 * kSize) * std::numbers::pi / (2 * kSize);
        tables.forward[i][k] = tables.inverse[k][i] =
            static_cast<float>(std::sqrt((k == 0 ? 1.0 : 2.0) / kSize) * std::cos(angle));
      }
    }
    return tables;
  }();
  return kTables;
}

}  // namespace atomo
