#include "support/patterns.h"

#include <algorithm>
#include <bit>
#include <cmath>

namespace atomo::test {

Values Pattern::of_rank(int rank, int64_t entries, int64_t columns, DType dtype) const {
  const double largest = limits_of(dtype).largest;
  const double limit =
      as_at_limit ? std::ldexp(largest, exponent - std::ilogb(largest) - 1) : largest;
  const int64_t side = std::min(entries / columns, columns);
  Values values = noise(entries, kind == kOpposed ? 0 : rank);
  for (int64_t i = 0; i < entries; ++i) {
    const int64_t row = i / columns;
    const int64_t column = i % columns;
    double value = std::rint(16 * values[i]) / 64;
    int shift = exponent;
    if (kind == kZeros || (kind == kUneven && rank == 0)) value = 0;
    if (kind == kConstant) value = 1;
    if (kind == kOutlier && rank == 1 && i == entries / 3) {
      value = -1;
    } else if (kind == kOutlier) {
      shift = std::min(exponent - 12, 0);
    }
    if (kind == kRankOne) value = static_cast<double>((row % 9 - 4) * (column % 4 + 1)) / 16;
    if (kind == kWalsh) value = std::popcount(static_cast<uint64_t>(row & column)) % 2 ? -1 : 1;
    if (kind == kDiagonal) value = row % side == column % side ? 1 : 0;
    if (kind == kOpposed) value = std::copysign(1, values[i]) * (rank < 2 ? 1 : -0.25);
    if (kind == kUneven && rank == 2) shift -= 60;
    values[i] = std::clamp(std::ldexp(value, shift), -limit, limit);
  }
  return values;
}

std::string Pattern::name() const {
  constexpr std::array<const char*, kKinds> kNames = {
      "zeros",      "a constant",    "an outlier",   "rank one", "a Walsh matrix",
      "a diagonal", "opposed ranks", "uneven ranks", "noise"};
  return kNames.at(kind) + (" at 2^" + std::to_string(exponent));
}

}  // namespace atomo::test
