// `tight` is a balanced `lowrank`, at whatever rank fills 1/31 of a layer's float32 bytes.
#pragma once

#include "methods/lowrank/method.h"

namespace atomo {

struct TightMethod : LowRankMethod {
  static constexpr std::string_view kNames[] = {"tight"};
  /// A tensor without rows and columns travels by the substitute.
  static constexpr bool kNeedsShape = false;
  /// Sent exact, a small model's vectors alone would keep `tight` from 30 times fewer bytes.
  static constexpr std::string_view kForVectors = "hadamard:bits=4";
  /// Substituted layers are gathered too, since coding a sum again at 1 bit multiplies the
  /// variance.
  static constexpr int kMostRanksToPreferGather = LowRankMethod::kMostRanksToPreferGather;

  static MethodOptions read(OptionReader& reader) {
    const int64_t bits = reader.whole("bits", 4, {2, 8, "a whole number from 2 to 8"});
    return {.family = Family::kLowRank,
            .budget = static_cast<double>(reader.whole("max_rank", 32, kRank)),
            .fraction = 1.0 / 31,
            .fold = Fold::kRows,
            .bits = static_cast<int>(bits)};
  }
  static bool owns(const MethodOptions& options) {
    return options.family == Family::kLowRank && options.fraction > 0;
  }
  /// `hadamard` takes over without feedback, and where the bytes would buy fewer than two atoms or
  /// more than `max_rank`.
  static std::string_view substitute(const MethodOptions& options, const Shape& shape) {
    const double atoms = affordable_atoms(options, fold(shape, options.fold));
    return options.feedback && atoms >= 2 && atoms <= options.budget ? "" : "hadamard:bits=1";
  }

  static Layout layout(MethodOptions options, DType, const Shape& shape, int64_t entries) {
    const Matrix matrix = piece_matrix(options, shape, entries);
    options.budget = std::clamp(affordable_atoms(options, matrix), 1.0, options.budget);
    return {balanced_layout(options, matrix)};
  }

  /// The second layer is too small for two atoms.
  static std::vector<Example> examples() {
    return {{"tight", {13, 21}, {64, 48}}, {"tight", {21, 13}, {48, 16}}};
  }

 private:
  static SpectralLayout balanced_layout(const MethodOptions& options, Matrix matrix) {
    SpectralLayout layout = factor_layout(options, matrix);
    layout.balanced = true;
    return layout;
  }

  static double affordable_atoms(const MethodOptions& options, Matrix matrix) {
    const auto words =
        static_cast<int64_t>(options.fraction * static_cast<double>(matrix.rows * matrix.columns));
    const SpectralLayout layout = balanced_layout(options, matrix);
    const int64_t overhead = int64_t{sizeof(PieceHeader) / 4} + layout.left_factor(0);
    const int64_t atoms = (words - overhead) / layout.triplet_words();
    return static_cast<double>(atoms);
  }
};

}  // namespace atomo
