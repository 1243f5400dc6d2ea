// `hadamard` rotates each block at random, and rounds the near-normal result to a few bits.
#pragma once

#include <numeric>

#include "core/method_traits.h"
#include "methods/hadamard/layout.h"

namespace atomo {

struct HadamardMethod {
  using Layout = HadamardLayout;
  static constexpr std::string_view kNames[] = {"hadamard"};
  static constexpr Estimate kEstimate = Estimate::kUnbiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;
  /// In a scatter, a piece's header and padding begin to count below this many entries.
  static constexpr int64_t kShortestPiece = 8192;

  static MethodOptions read(OptionReader& reader) {
    const int64_t bits = reader.whole("bits", 2, {1, 8, "a whole number from 1 to 8"}, true);
    return {.family = Family::kHadamard, .bits = static_cast<int>(bits)};
  }
  static bool owns(const MethodOptions& options) { return options.family == Family::kHadamard; }
  static FeedbackRule feedback_rule(const MethodOptions&) { return {false, ""}; }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions&, const Shape&) { return Layout::kBlock; }
  static bool cuts_freely(const MethodOptions&) { return true; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestPiece;
  }
  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    return {entries, options.bits, options.feedback,
            size_bytes(RowGrid::of(shape, 0).length, entries)};
  }

  static std::vector<Example> examples() {
    return {{"hadamard", {1301}, {48, 16}},
            {"hadamard:bits=1,feedback=on", {301}, {48, 16}},
            {"hadamard:bits=3", {35, 37}, {16, 48}}};
  }

 private:
  /// Returns the room for the most rows that a block can touch. Blocks start at those columns that
  /// are multiples of `grain`.
  static int size_bytes(int64_t row_length, int64_t entries) {
    if (row_length % Layout::kBlock == 0) return 0;
    const int64_t grain = std::gcd<int64_t>(row_length, Layout::kBlock);
    const int64_t after_first_row = std::min<int64_t>(entries, Layout::kBlock) - grain;
    const int64_t parts = 1 + ceil_div(std::max<int64_t>(after_first_row, 0), row_length);
    return static_cast<int>(ceil_div<int64_t>(parts, 2));
  }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const HadamardLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<HadamardLayout>>&, Workspace&);
}

}  // namespace atomo
