// `spectral` samples the singular triplets of a layer's matrix: the paper's Spectral-ATOMO.
#pragma once

#include "methods/entry/method.h"
#include "methods/spectral/layout.h"

namespace atomo {

struct Matrix {
  int64_t rows;
  int64_t columns;
};

/// Returns the matrix that `spectral` and `lowrank` see in a tensor that is not empty.
inline Matrix fold(const Shape& shape, Fold rule) {
  const int64_t entries = count_entries(shape);
  if (shape.size() < 2) return {entries, 1};
  int64_t rows = shape[0];
  if (rule == Fold::kPaper && shape.size() > 2) {
    // The paper puts two filters in a row. Where that would pair two slices of the first dimension,
    // one that is zero would get the other's noise, so each filter has a row.
    rows = shape[0] * (shape[1] % 2 == 0 ? shape[1] / 2 : shape[1]);
  }
  return {rows, entries / rows};
}

/// A piece of a folded layer is some of its rows, or a part of one row that is too long.
inline Matrix piece_matrix(const MethodOptions& options, const Shape& shape, int64_t entries) {
  const int64_t columns = fold(shape, options.fold).columns;
  return columns > kMaxPieceEntries ? Matrix{1, entries} : Matrix{entries / columns, columns};
}

/// Lays out `options.budget` outer products, or as many as the matrix's rank can be.
inline SpectralLayout factor_layout(const MethodOptions& options, Matrix matrix) {
  const int64_t side = std::min(matrix.rows, matrix.columns);
  const double budget = std::min(options.budget, static_cast<double>(side));
  const auto slots = static_cast<int64_t>(std::ceil(budget));
  return {matrix.rows,  matrix.columns,       budget, slots,
          options.draw, SpectralRoute::kGram, side,   options.bits};
}

struct SpectralMethod {
  using Layout = SpectralLayout;
  static constexpr std::string_view kNames[] = {"spectral"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = true;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;

  static MethodOptions read(OptionReader& reader) {
    return {.family = Family::kSpectral,
            .budget = read_budget(reader, 3),
            .fold = static_cast<Fold>(reader.word("shape", {"paper", "rows"})),
            .draw = read_draw(reader),
            .solver = static_cast<Solver>(reader.word("solver", {"auto", "svd"})),
            .bits = reader.float_bits(32)};
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kSpectral; }
  static FeedbackRule feedback_rule(const MethodOptions&) {
    return FeedbackRule::diverges("'lowrank'");
  }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions& options, const Shape& shape) {
    return fold(shape, options.fold).columns;
  }
  /// Each piece of a layer spends the whole budget.
  static bool cuts_freely(const MethodOptions&) { return false; }
  /// Every piece repeats the right factors, so pieces stay much taller than they are wide.
  static int64_t most_scatter_pieces(const MethodOptions& options, const Shape& shape) {
    const Matrix matrix = fold(shape, options.fold);
    return matrix.rows / (8 * matrix.columns);
  }
  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    // Up to this side, the Gram matrix costs no more than the subspace route's two products.
    constexpr int64_t kMaxGramSide = 128;
    Layout layout = factor_layout(options, piece_matrix(options, shape, entries));
    const int64_t side = layout.short_side();
    const int64_t subspace =
        std::clamp<int64_t>(round_up<int64_t>(2 * layout.slots, 16), 32, kMaxBasis);
    if (options.solver == Solver::kSvd || (side > kMaxBasis && 2 * layout.slots > kMaxBasis)) {
      layout.route = SpectralRoute::kSvd;
    } else if (side > std::clamp<int64_t>(2 * subspace, kMaxGramSide, kMaxBasis)) {
      layout.route = SpectralRoute::kSubspace;
      layout.basis = subspace;
    }
    return layout;
  }

  static std::vector<Example> examples() {
    return {{"spectral:s=2", {5, 3, 3, 3}, {48, 16}},
            {"spectral:s=2,bits=5", {33, 7}, {16, 48}},
            {"spectral:s=2.5,draw=independent", {7, 33}, {48, 16}},
            {"spectral:solver=svd", {21, 6}, {32, 32}},
            {"spectral:s=2.5", {129, 131}, {129, 130}},
            {"spectral:s=4,bits=6,draw=independent", {131, 129}, {130, 129}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const SpectralLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<SpectralLayout>>&, Workspace&);
}

}  // namespace atomo
