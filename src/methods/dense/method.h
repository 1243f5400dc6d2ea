// `dense` sends the gradient itself.
#pragma once

#include "core/method_traits.h"
#include "methods/dense/layout.h"

namespace atomo {

struct DenseMethod {
  using Layout = DenseLayout;
  static constexpr std::string_view kNames[] = {"dense"};
  static constexpr Estimate kEstimate = Estimate::kExact;
  static constexpr bool kNonFiniteFlagsPiece = false;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;
  /// In a scatter, a piece's padding begins to count below this many entries.
  static constexpr int64_t kShortestPiece = 64;

  static MethodOptions read(OptionReader&) { return {.family = Family::kDense}; }
  static bool owns(const MethodOptions& options) { return options.family == Family::kDense; }
  static FeedbackRule feedback_rule(const MethodOptions&) {
    return {false, "dense leaves no error to feed back"};
  }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions&, const Shape&) { return 1; }
  static bool cuts_freely(const MethodOptions&) { return true; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestPiece;
  }
  static Layout layout(const MethodOptions&, DType dtype, const Shape&, int64_t entries) {
    return {entries * size_of(dtype)};
  }

  static std::vector<Example> examples() { return {{"dense", {301}, {48, 16}}}; }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const DenseLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<DenseLayout>>&, Workspace&);
}

}  // namespace atomo
