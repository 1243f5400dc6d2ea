#include "core/piece.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <numeric>

#include "core/exchange_names.h"
#include "core/sampling.h"
#include "core/text.h"

namespace atomo {
namespace {

// Up to here the Gram matrix costs no more than the subspace route's two products.
constexpr int64_t kMaxGramSide = 128;

// Cuts fall on multiples of this where they can, which keeps pieces on 16-byte boundaries.
constexpr int64_t kCutAlignment = 8;

float largest_value(DType dtype) {
  if (dtype == DType::kFloat16) return 65504.0F;
  return dtype == DType::kBFloat16 ? 0x1.fep127F : std::numeric_limits<float>::max();
}

// A budget such as 0.1 * 1000 may land a rounding error above a whole number.
double snap_to_whole(double budget) {
  const double whole = std::round(budget);
  return std::abs(budget - whole) < 1e-12 * budget ? whole : budget;
}

QuantisedLayout quantised_layout(const MethodOptions& options, DType dtype, int64_t entries) {
  return {.entries = entries,
          .block = options.block == 0 ? entries : std::min(options.block, entries),
          .levels = options.levels,
          .bits = static_cast<int>(std::bit_width(2U * options.levels)),
          .norm_order = static_cast<float>(std::min(options.norm_order, 0x1p30)),
          .largest_scale = largest_value(dtype),
          .coding = options.coding};
}

EntryLayout entry_layout(const MethodOptions& options, int64_t entries, int64_t layer_entries) {
  const auto size = static_cast<double>(entries);
  const double wanted = options.budget > 0
                            ? options.budget * (size / static_cast<double>(layer_entries))
                            : options.fraction * size;
  const double budget = std::clamp(snap_to_whole(wanted), 4 * size / kCertain, size);
  return {entries, budget, static_cast<int64_t>(std::ceil(budget)), options.draw};
}

SpectralLayout spectral_layout(const MethodOptions& options, Matrix matrix) {
  const int64_t side = std::min(matrix.rows, matrix.columns);
  const double budget = std::min(options.budget, static_cast<double>(side));
  const auto slots = static_cast<int64_t>(std::ceil(budget));
  SpectralLayout layout = {matrix.rows,  matrix.columns,       budget, slots,
                           options.draw, SpectralRoute::kGram, side,   options.bits};
  layout.balanced = is_tight(options);
  if (options.family == Family::kLowRank) return layout;
  const int64_t subspace = std::clamp<int64_t>(round_up<int64_t>(2 * slots, 16), 32, kMaxBasis);
  if (options.solver == Solver::kSvd || (side > kMaxBasis && 2 * slots > kMaxBasis)) {
    layout.route = SpectralRoute::kSvd;
  } else if (side > std::clamp<int64_t>(2 * subspace, kMaxGramSide, kMaxBasis)) {
    layout.route = SpectralRoute::kSubspace;
    layout.basis = subspace;
  }
  return layout;
}

// The atoms that fit in `fraction` of a float32 matrix's bytes.
double atoms_in_share(const MethodOptions& options, Matrix matrix) {
  const auto share =
      static_cast<int64_t>(options.fraction * static_cast<double>(matrix.rows * matrix.columns));
  const SpectralLayout layout = spectral_layout(options, matrix);
  const int64_t overhead = int64_t{sizeof(PieceHeader) / 4} + layout.left_factor(0);
  const int64_t atoms = (share - overhead) / layout.triplet_words();
  return static_cast<double>(atoms);
}

LowRankLayout low_rank_layout(MethodOptions options, Matrix matrix) {
  if (is_tight(options))
    options.budget = std::clamp(atoms_in_share(options, matrix), 1.0, options.budget);
  return {spectral_layout(options, matrix)};
}

// The entries that a cut keeps together.
int64_t cut_unit(const MethodOptions& options, const Shape& shape) {
  int64_t unit = 1;
  if (options.family == Family::kSpectral || options.family == Family::kLowRank) {
    unit = fold(shape, options.fold).columns;
  }
  if (options.family == Family::kQuantised) unit = std::max<int64_t>(options.block, 1);
  if (options.family == Family::kHadamard) unit = HadamardLayout::kBlock;
  if (options.family == Family::kFourier) unit = FourierLayout::kBlock;
  if (unit > kMaxPieceEntries) return kCutAlignment;
  const int64_t aligned = std::lcm(unit, kCutAlignment);
  return aligned > kMaxPieceEntries ? unit : aligned;
}

// A piece of a folded layer is some of its rows, or a part of one that is too long.
Matrix rows_of(const MethodOptions& options, const Shape& shape, int64_t entries) {
  const int64_t columns = fold(shape, options.fold).columns;
  return columns > kMaxPieceEntries ? Matrix{1, entries} : Matrix{entries / columns, columns};
}

Layout layout_of(const MethodOptions& options, DType dtype, const Shape& shape, int64_t entries) {
  switch (options.family) {
    case Family::kQuantised:
      return quantised_layout(options, dtype, entries);
    case Family::kEntry:
      return entry_layout(options, entries, count_entries(shape));
    case Family::kHadamard:
      return HadamardLayout{entries, options.bits, options.feedback};
    case Family::kFourier:
      return FourierLayout{entry_layout(options, entries, count_entries(shape)), options.bits};
    case Family::kSpectral:
      return spectral_layout(options, rows_of(options, shape, entries));
    case Family::kLowRank:
      return low_rank_layout(options, rows_of(options, shape, entries));
    case Family::kDense:
    case Family::kAuto:
      break;
  }
  return DenseLayout{entries * size_of(dtype)};
}

}  // namespace

size_t planned_bytes(const std::vector<Piece>& pieces) {
  size_t total = 0;
  for (const Piece& piece : pieces) total += piece.planned_bytes();
  return total;
}

Matrix fold(const Shape& shape, Fold rule) {
  const int64_t entries = count_entries(shape);
  if (shape.size() < 2) return {entries, 1};
  int64_t rows = shape[0];
  if (rule == Fold::kPaper && shape.size() > 2) {
    // The paper puts two filters in a row. An odd number of filters gets one a row.
    const int64_t filters = shape[0] * shape[1];
    rows = filters % 2 == 0 ? filters / 2 : filters;
  }
  return {rows, entries / rows};
}

Method over_same_exchange(std::string_view text, const Method& other) {
  const char separator = text.find(':') == std::string_view::npos ? ':' : ',';
  return Method(concat(text, separator, "exchange=", name_of(other.options().exchange)));
}

Method method_for_layer(const Method& method, const Shape& shape) {
  const MethodOptions& options = method.options();
  if (!is_tight(options) || count_entries(shape) == 0) return method;
  const double atoms = atoms_in_share(options, fold(shape, options.fold));
  if (options.feedback && atoms >= 2 && atoms <= options.budget) return method;
  return over_same_exchange("hadamard:bits=1", method);
}

bool cuts_freely(const MethodOptions& options) {
  return options.family == Family::kDense || options.family == Family::kFourier ||
         options.family == Family::kHadamard ||
         (options.family == Family::kQuantised && options.block > 0);
}

std::vector<Piece> cut_layer(const MethodOptions& options, DType dtype, const Shape& shape,
                             int64_t count) {
  const int64_t entries = count_entries(shape);
  if (entries == 0) return {};
  const int64_t unit = cut_unit(options, shape);
  const int64_t units = ceil_div(entries, unit);
  count = std::clamp(count, ceil_div(units, kMaxPieceEntries / unit), units);
  std::vector<Piece> pieces;
  pieces.reserve(count);
  for (int64_t index = 0, begin = 0; index < count; ++index) {
    const int64_t own_units = units / count + (index < units % count ? 1 : 0);
    const int64_t size = std::min(own_units * unit, entries - begin);
    pieces.push_back({.layout = layout_of(options, dtype, shape, size),
                      .dtype = dtype,
                      .entries = size,
                      .offset = begin * static_cast<ptrdiff_t>(size_of(dtype)),
                      .index = static_cast<uint32_t>(index)});
    begin += size;
  }
  return pieces;
}

}  // namespace atomo
