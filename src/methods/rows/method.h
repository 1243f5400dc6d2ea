// `rows` sends the rows that are not zero, as those of the tokens that an embedding has seen.
// Beyond a budget it samples them, with the probabilities of the paper's Algorithm 1.
#pragma once

#include "methods/rows/layout.h"
#include "methods/spectral/method.h"

namespace atomo {

struct RowsMethod {
  using Layout = RowsLayout;
  static constexpr Family kFamily = Family{101};
  static constexpr std::string_view kNames[] = {"rows"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = true;
  static constexpr std::string_view kForVectors = "dense";
  /// Ranks mostly use different rows, so a scatter would have to sample from their sum.
  static constexpr bool kPrefersGather = true;

  static MethodOptions read(OptionReader& reader) {
    constexpr OptionReader::Range kBudget = {
        0, 1e12, "a whole number of rows up to 1e12, or 0 for all that are in use"};
    return {.family = kFamily,
            .budget = static_cast<double>(reader.whole("s", 0, kBudget)),
            .fold = Fold::kRows};
  }
  static bool owns(const MethodOptions& options) { return options.family == kFamily; }
  static FeedbackRule feedback_rule(const MethodOptions&) { return FeedbackRule::diverges(); }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static constexpr auto cut_unit = SpectralMethod::cut_unit;
  /// The rows in use may all lie in one piece, so each piece has the whole budget.
  static bool cuts_freely(const MethodOptions&) { return false; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestCodedPiece;
  }
  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    const Matrix matrix = piece_matrix(options, shape, entries);
    const auto budget = static_cast<int64_t>(options.budget);
    return {matrix.rows, matrix.columns, budget > 0 ? std::min(budget, matrix.rows) : matrix.rows,
            budget > 0};
  }

  static std::vector<Example> examples() {
    return {{"rows", {13, 21}, {48, 16}}, {"rows:s=5", {21, 13}, {48, 16}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const RowsLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<RowsLayout>>&, Workspace&);
}

}  // namespace atomo
