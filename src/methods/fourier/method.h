// `fourier` samples the cosine coefficients of short blocks, as `entry` samples entries.
#pragma once

#include "methods/entry/method.h"
#include "methods/fourier/layout.h"

namespace atomo {

struct FourierMethod {
  using Layout = FourierLayout;
  static constexpr std::string_view kNames[] = {"fourier"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;

  static MethodOptions read(OptionReader& reader) {
    return {.family = Family::kFourier,
            .fraction = read_fraction(reader),
            .bits = reader.float_bits(32)};
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kFourier; }
  static FeedbackRule feedback_rule(const MethodOptions&) { return FeedbackRule::diverges(); }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions&, const Shape&) { return Layout::kBlock; }
  /// Cuts count as free, although each piece then spends its own share of the budget.
  static bool cuts_freely(const MethodOptions&) { return true; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestCodedPiece;
  }
  static Layout layout(const MethodOptions& options, DType dtype, const Shape& shape,
                       int64_t entries) {
    return {EntryMethod::layout(options, dtype, shape, entries), options.bits};
  }

  static std::vector<Example> examples() {
    return {{"fourier", {301}, {48, 16}}, {"fourier:fraction=0.25,bits=4", {3, 101}, {48, 16}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const FourierLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<FourierLayout>>&, Workspace&);
}

}  // namespace atomo
