// `entry` samples single entries, with the probabilities of the paper's Algorithm 1.
#pragma once

#include <cmath>

#include "core/method_traits.h"
#include "core/sampling.h"
#include "methods/entry/layout.h"

namespace atomo {

// The methods that sample atoms read these options alike.
inline double read_budget(OptionReader& reader, double fallback) {
  return reader.real("s", fallback, {1e-3, 1e12, "a number from 0.001 to 1e12"}, true);
}
inline double read_fraction(OptionReader& reader) {
  return reader.real("fraction", 0.1, {1e-9, 1, "a number above 0 (1e-9 or more), up to 1"}, true);
}
inline Draw read_draw(OptionReader& reader) {
  return static_cast<Draw>(reader.word("draw", {"fixed", "independent"}));
}

struct EntryMethod {
  using Layout = EntryLayout;
  static constexpr std::string_view kNames[] = {"entry"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;

  static MethodOptions read(OptionReader& reader) {
    MethodOptions options = {.family = Family::kEntry};
    if (reader.given_instead("s", "fraction")) {
      options.budget = read_budget(reader, 0);
    } else {
      options.fraction = read_fraction(reader);
    }
    options.draw = read_draw(reader);
    return options;
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kEntry; }
  static FeedbackRule feedback_rule(const MethodOptions&) { return FeedbackRule::diverges(); }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions&, const Shape&) { return 1; }
  static bool cuts_freely(const MethodOptions&) { return false; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestCodedPiece;
  }
  /// Each piece gets its share of the layer's budget.
  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    const auto size = static_cast<double>(entries);
    double wanted = options.budget > 0
                        ? options.budget * (size / static_cast<double>(count_entries(shape)))
                        : options.fraction * size;
    // A budget such as 0.1 * 1000 may land a rounding error above a whole number.
    if (std::abs(wanted - std::round(wanted)) < 1e-12 * wanted) wanted = std::round(wanted);
    const double budget = std::clamp(wanted, 4 * size / kCertain, size);
    return {entries, budget, static_cast<int64_t>(std::ceil(budget)), options.draw};
  }

  static std::vector<Example> examples() {
    return {{"entry", {301}, {48, 16}}, {"entry:draw=independent", {301}, {48, 16}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const EntryLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<EntryLayout>>&, Workspace&);
}

}  // namespace atomo
