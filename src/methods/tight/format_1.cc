// Payloads of format 1 hold `tight` in other layouts, which are read and never written.
#include "core/piece.h"
#include "methods/tight/method.h"

namespace atomo {

std::vector<Piece> pieces_in_format_1(TightMethod /*method*/, const MethodOptions& options,
                                      DType dtype, const Shape& shape) {
  const auto layout_with = [&](int64_t atoms, Matrix matrix) {
    SpectralLayout layout =
        factor_layout({.budget = static_cast<double>(atoms), .bits = options.bits}, matrix);
    layout.balanced = true;
    return layout;
  };
  const auto affordable_atoms = [&](Matrix matrix) {
    const auto words =
        static_cast<int64_t>(1.0 / 31 * static_cast<double>(matrix.rows * matrix.columns));
    const SpectralLayout bare = layout_with(0, matrix);
    return (words - int64_t{sizeof(PieceHeader) / 4} - bare.left_factor(0)) / bare.triplet_words();
  };
  const auto most = static_cast<int64_t>(options.budget);
  const int64_t atoms = affordable_atoms(fold(shape, options.fold));
  if (!options.feedback || atoms < 2 || atoms > most) {
    return cut_layer(Method("hadamard:bits=1").options(), dtype, {count_entries(shape)}, 1);
  }
  std::vector<Piece> pieces = cut_layer(options, dtype, shape, 1);
  for (Piece& piece : pieces) {
    const Matrix matrix = piece_matrix(options, shape, piece.entries);
    piece.layout = layout_with(std::clamp<int64_t>(affordable_atoms(matrix), 1, most), matrix);
  }
  return pieces;
}

}  // namespace atomo
