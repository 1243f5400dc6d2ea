// `sign` sends each entry's sign, and one magnitude for the piece. It is the example that
// CONTRIBUTING.md follows, and it has no CUDA kernels.
#pragma once

#include "core/method_traits.h"

namespace atomo {

/// The payload is a header, the float32 magnitude, and then one bit an entry, set if negative.
struct SignLayout {
  static constexpr size_t kBitsOffset = sizeof(PieceHeader) + sizeof(float);

  int64_t entries;
  float momentum;  ///< With feedback, the last step's magnitude has this weight in the next.

  constexpr int64_t warm_floats() const { return 1; }
  constexpr bool fixed_size() const { return true; }
  constexpr size_t num_bytes() const {
    return aligned_size(kBitsOffset + ceil_div<size_t>(entries, 8));
  }
};

struct SignMethod {
  using Layout = SignLayout;
  static constexpr Family kFamily = Family{100};
  static constexpr std::string_view kNames[] = {"sign"};
  static constexpr Estimate kEstimate = Estimate::kBiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  static constexpr bool kNeedsShape = false;
  static constexpr std::string_view kForVectors = "dense";
  static constexpr bool kPrefersGather = false;

  static MethodOptions read(OptionReader& reader) {
    return {.family = kFamily,
            .extra = {reader.real("momentum", 0, {0, 0.5, "a number from 0 to 0.5"})}};
  }
  static bool owns(const MethodOptions& options) { return options.family == kFamily; }
  static FeedbackRule feedback_rule(const MethodOptions&) { return {true, ""}; }
  static std::string_view substitute(const MethodOptions&, const Shape&, Codings) { return ""; }

  static int64_t cut_unit(const MethodOptions&, const Shape&) { return 1; }
  static bool cuts_freely(const MethodOptions&) { return false; }
  static int64_t most_scatter_pieces(const MethodOptions&, const Shape& shape) {
    return count_entries(shape) / kShortestCodedPiece;
  }
  static Layout layout(const MethodOptions& options, DType, const Shape&, int64_t entries) {
    return {entries, static_cast<float>(options.extra[0])};
  }

  static std::vector<Example> examples() { return {{"sign", {301}, {48, 16}}}; }
};

std::unique_ptr<Coder> make_coder(const Piece& piece, const SignLayout& layout);

}  // namespace atomo
