// `lowrank` sends a matrix's leading factors, found by subspace iteration as in PowerSGD.
#pragma once

#include "methods/lowrank/layout.h"
#include "methods/spectral/method.h"

namespace atomo {

struct LowRankMethod {
  using Layout = LowRankLayout;
  static constexpr std::string_view kNames[] = {"lowrank"};
  static constexpr Estimate kEstimate = Estimate::kBiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = true;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;
  static constexpr OptionReader::Range kRank = {1, kMaxRank, "a whole number from 1 to 64"};
  static_assert(kMaxRank == 64);

  static MethodOptions read(OptionReader& reader) {
    return {.family = Family::kLowRank,
            .budget = static_cast<double>(reader.whole("rank", 4, kRank, true)),
            .fold = Fold::kRows,
            .bits = reader.float_bits(4, true)};
  }
  static bool owns(const MethodOptions& options) {
    return options.family == Family::kLowRank && options.fraction == 0;
  }
  static FeedbackRule feedback_rule(const MethodOptions&) { return {true, ""}; }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static constexpr auto cut_unit = SpectralMethod::cut_unit;
  static constexpr auto cuts_freely = SpectralMethod::cuts_freely;
  static constexpr auto most_scatter_pieces = SpectralMethod::most_scatter_pieces;
  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    return {factor_layout(options, piece_matrix(options, shape, entries))};
  }

  static std::vector<Example> examples() {
    return {{"lowrank:rank=2", {5, 3, 3, 3}, {48, 16}},
            {"lowrank:rank=2,bits=32,feedback=off", {19, 16}, {16, 48}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const LowRankLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<LowRankLayout>>&, Workspace&);
}

}  // namespace atomo
