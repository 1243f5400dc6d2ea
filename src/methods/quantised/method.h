// `qsgd`, `lq` and `terngrad` round each entry at random to a few levels of its block's norm.
#pragma once

#include <bit>
#include <limits>

#include "core/method_traits.h"
#include "methods/quantised/layout.h"

namespace atomo {

struct QuantisedMethod {
  using Layout = QuantisedLayout;
  static constexpr std::string_view kNames[] = {"qsgd", "lq", "terngrad"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = false;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;
  static constexpr double kMaxNorm = std::numeric_limits<double>::infinity();

  static MethodOptions read(OptionReader& reader) {
    constexpr OptionReader::Range kBlock = {
        0, static_cast<double>(kMaxEntries),
        "a whole number of entries up to 2^40, or 0 for the layer"};
    MethodOptions options = {.family = Family::kQuantised};
    if (reader.name() == "lq") {
      options.norm_order = reader.real("q", 2, {1, kMaxNorm, "a number from 1 up, or inf"}, true);
    }
    if (reader.name() != "qsgd") {
      options.block = reader.whole("block", 0, kBlock);
      return options;
    }
    if (reader.given_instead("levels", "bits")) {
      options.levels = static_cast<int>(
          reader.whole("levels", 0, {1, 32767, "a whole number from 1 to 32767"}, true));
    } else {
      const int64_t bits = reader.whole("bits", 4, {2, 8, "a whole number from 2 to 8"}, true);
      options.levels = (1 << (bits - 1)) - 1;
    }
    options.block = reader.whole("block", 128, kBlock);
    options.norm_order = reader.word("norm", {"max", "l2"}) == 0 ? kMaxNorm : 2;
    options.coding = static_cast<Coding>(reader.word("coding", {"packed", "elias"}));
    return options;
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kQuantised; }
  static FeedbackRule feedback_rule(const MethodOptions& options) {
    if (options.levels >= 2 && options.norm_order == kMaxNorm) return {false, ""};
    return FeedbackRule::diverges(
        "'hadamard:feedback=on', or qsgd with norm=max and 3 or more bits");
  }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions& options, const Shape&) {
    return std::max<int64_t>(options.block, 1);
  }
  /// Without blocks, each piece of a layer has a norm of its own.
  static bool cuts_freely(const MethodOptions& options) { return options.block > 0; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestCodedPiece;
  }
  static Layout layout(const MethodOptions& options, DType dtype, const Shape&, int64_t entries) {
    return {.entries = entries,
            .block = options.block == 0 ? entries : std::min(options.block, entries),
            .levels = options.levels,
            .bits = static_cast<int>(std::bit_width(2U * options.levels)),
            .norm_order = static_cast<float>(std::min(options.norm_order, 0x1p30)),
            .largest_scale = dtype == DType::kFloat16    ? 65504.0F
                             : dtype == DType::kBFloat16 ? 0x1.fep127F
                                                         : std::numeric_limits<float>::max(),
            .coding = options.coding};
  }

  static std::vector<Example> examples() {
    return {{"qsgd", {1301}, {48, 16}},
            {"qsgd:levels=1000,block=0", {301}, {48, 16}},
            {"qsgd:bits=3,block=37,norm=l2", {1301}, {48, 16}},
            {"qsgd:levels=15,block=0,norm=l2,coding=elias", {301}, {48, 16}},
            {"qsgd:bits=3,feedback=on", {301}, {48, 16}},
            {"lq:q=3", {1301}, {48, 16}},
            {"terngrad", {301}, {48, 16}}};
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const QuantisedLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<QuantisedLayout>>&, Workspace&);
}

}  // namespace atomo
