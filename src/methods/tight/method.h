// `tight` sends as many leading atoms of a layer as fit in a set share of its bytes.
#pragma once

#include "methods/lowrank/method.h"
#include "methods/tight/layout.h"

namespace atomo {

struct TightMethod {
  using Layout = TightLayout;
  static constexpr std::string_view kNames[] = {"tight"};
  static constexpr Estimate kEstimate = Estimate::kBiased;
  static constexpr bool kNonFiniteFlagsPiece = true;
  /// A tensor without rows and columns travels by the substitute.
  static constexpr bool kNeedsShape = false;
  /// Sent exact, a small model's vectors alone would keep `tight` from 30 times fewer bytes.
  static constexpr std::string_view kForVectors = "hadamard:bits=4";
  static constexpr bool kPrefersGather = false;

  /// A layer gets a thirty-first less than the ratio allows, which leaves room for the vectors.
  /// `max_rank` serves only to read payloads of format 1.
  static MethodOptions read(OptionReader& reader) {
    const double ratio = reader.real("ratio", 30, {8, 200, "a number from 8 to 200"});
    const int64_t bits = reader.whole("bits", 4, {2, 8, "a whole number from 2 to 8"});
    return {.family = Family::kLowRank,
            .budget = static_cast<double>(reader.whole("max_rank", 32, LowRankMethod::kRank)),
            .fraction = 30 / (31 * ratio),
            .fold = Fold::kRows,
            .bits = static_cast<int>(bits)};
  }
  static bool owns(const MethodOptions& options) {
    return options.family == Family::kLowRank && options.fraction > 0;
  }
  static FeedbackRule feedback_rule(const MethodOptions&) { return {true, ""}; }

  /// `hadamard` takes over without feedback, and in a layer that is too small for two atoms. That
  /// is judged at the default ratio, so that a higher one never moves more. Coding a sum again at 1
  /// bit would multiply its variance.
  static std::string_view substitute(const MethodOptions& options, const Shape& shape,
                                     Codings codings) {
    const Matrix matrix = fold(shape, options.fold);
    if (options.feedback && affordable_atoms(1.0 / 31, options.bits, matrix) >= 2) return "";
    const double bits = 32 * options.fraction;
    if (bits >= 3) return "hadamard:bits=3";
    return bits >= 2 || codings == Codings::kTwice ? "hadamard:bits=2" : "hadamard:bits=1";
  }

  static constexpr auto cut_unit = SpectralMethod::cut_unit;
  static constexpr auto cuts_freely = SpectralMethod::cuts_freely;
  /// A layer is cut so that its owners share the load, but a piece has fewer atoms than the whole.
  static int64_t most_scatter_pieces(const MethodOptions& options, const Shape& shape) {
    constexpr double kLeastAtoms = 16;
    const Matrix matrix = fold(shape, options.fold);
    // A piece of m by n entries gets about share / (1 / m + 1 / n) atoms.
    const double share = 32 * options.fraction / options.bits;
    const double room = share / kLeastAtoms - 1 / static_cast<double>(matrix.columns);
    return static_cast<int64_t>(room * static_cast<double>(matrix.rows));
  }

  static Layout layout(const MethodOptions& options, DType, const Shape& shape, int64_t entries) {
    const Matrix matrix = piece_matrix(options, shape, entries);
    Layout layout = {matrix.rows, matrix.columns, 0, options.bits};
    const int64_t most = std::min<int64_t>(layout.short_side(), layout.most_rank());
    layout.rank = static_cast<int>(
        std::clamp<int64_t>(affordable_atoms(options.fraction, options.bits, matrix), 1, most));
    return layout;
  }

  /// The last layer is too small for two atoms.
  static std::vector<Example> examples() {
    return {{"tight:ratio=8", {131, 37}, {64, 48}},
            {"tight:bits=3", {29, 133}, {48, 64}},
            {"tight", {21, 13}, {48, 16}}};
  }

 private:
  static int64_t affordable_atoms(double fraction, int bits, Matrix matrix) {
    const auto words =
        static_cast<int64_t>(fraction * static_cast<double>(matrix.rows * matrix.columns));
    const Layout bare = {matrix.rows, matrix.columns, 0, bits};
    const int64_t room = 4 * words / int64_t{kPayloadAlignment} * int64_t{kPayloadAlignment};
    return (room - static_cast<int64_t>(bare.used_bytes())) /
           static_cast<int64_t>(bare.atom_bytes());
  }
};

/// Returns the pieces of a stored layer that is not empty.
std::vector<Piece> pieces_in_format_1(TightMethod method, const MethodOptions& options, DType dtype,
                                      const Shape& shape);
std::unique_ptr<Coder> make_coder(const Piece& piece, const TightLayout& layout);
namespace cuda {
std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<TightLayout>>&, Workspace&);
}

}  // namespace atomo
