#include "core/piece.h"

#include <algorithm>
#include <numeric>

namespace atomo {
namespace {

// Cuts fall on multiples of this where they can, which keeps pieces on 16-byte boundaries.
constexpr int64_t kCutAlignment = 8;

int64_t aligned_cut_unit(const MethodOptions& options, const Shape& shape) {
  const int64_t unit = ask_method(options, [&](auto own) { return own.cut_unit(options, shape); });
  if (unit > kMaxPieceEntries) return kCutAlignment;
  const int64_t aligned = std::lcm(unit, kCutAlignment);
  return aligned > kMaxPieceEntries ? unit : aligned;
}

}  // namespace

size_t planned_bytes(const std::vector<Piece>& pieces) {
  size_t total = 0;
  for (const Piece& piece : pieces) total += piece.planned_bytes();
  return total;
}

std::vector<Piece> cut_layer(const MethodOptions& options, DType dtype, const Shape& shape,
                             int64_t count) {
  const int64_t entries = count_entries(shape);
  if (entries == 0) return {};
  const int64_t unit = aligned_cut_unit(options, shape);
  const int64_t units = ceil_div(entries, unit);
  count = std::clamp(count, ceil_div(units, kMaxPieceEntries / unit), units);
  std::vector<Piece> pieces;
  pieces.reserve(count);
  for (int64_t index = 0, begin = 0; index < count; ++index) {
    const int64_t own_units = units / count + (index < units % count ? 1 : 0);
    const int64_t size = std::min(own_units * unit, entries - begin);
    const auto lay_out = [&](auto own) -> Layout {
      auto layout = own.layout(options, dtype, shape, size);
      if constexpr (HasRowGrid<decltype(layout)>) layout.row_grid = RowGrid::of(shape, begin);
      return layout;
    };
    pieces.push_back({.layout = ask_method(options, lay_out),
                      .dtype = dtype,
                      .entries = size,
                      .offset = begin * static_cast<ptrdiff_t>(size_of(dtype)),
                      .index = static_cast<uint32_t>(index)});
    begin += size;
  }
  return pieces;
}

}  // namespace atomo
