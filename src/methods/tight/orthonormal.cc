#include "methods/tight/orthonormal.h"

#include <algorithm>
#include <cmath>

#include "core/portable.h"
#include "methods/tight/cpu_kernels/products.h"
#include "methods/tight/layout.h"

namespace atomo {

// With P'P = R'R, the row operations that turn P'P into R also turn P' into the result's transpose.
// So both lie side by side in one matrix, which is eliminated in blocks of rows.
void orthonormalise_columns(cpu::Rows<float> matrix, int64_t length, int64_t count, float shift,
                            Arena& arena) {
  constexpr int64_t kBlock = 12;
  const Arena::Frame frame(arena);
  const int64_t gram_width = round_up(count, cpu::kRowAlignment);
  const int64_t width = gram_width + round_up(length, cpu::kRowAlignment);
  const cpu::Rows<float> both = {arena.take<float>(count * (width + cpu::kRowAlignment)),
                                 width + cpu::kRowAlignment};
  const cpu::Rows<float> weights = {arena.take<float>(count * kBlock), kBlock};
  std::fill(both[0], both[count], 0.0F);
  cpu::matrix_kernels().transpose(matrix, length, count, {both.data + gram_width, both.stride});

  for (int64_t top = 0; top < count; top += kBlock) {
    const int64_t height = std::min(kBlock, count - top);
    const int64_t left = top / cpu::kRowAlignment * cpu::kRowAlignment;
    const auto from = [&](int64_t row) { return cpu::Rows<float>{both[row] + left, both.stride}; };
    // Takes the finished rows from `first` to `row` out of the next `rows` rows.
    const auto eliminate = [&](int64_t first, int64_t row, int64_t rows) {
      if (first == row) return;
      for (int64_t k = first; k < row; ++k) {
        for (int64_t i = 0; i < rows; ++i) weights[k - first][i] = -both[k][row + i];
      }
      cpu::multiply({rows, width - left, row - first}, cpu::Strided::transposed(weights),
                    from(first), from(row), cpu::Into::kAdd);
    };
    cpu::multiply({height, gram_width - left, length},
                  cpu::Strided::of({both[top] + gram_width, both.stride}),
                  {matrix.data + left, matrix.stride}, from(top), cpu::Into::kOverwrite);
    float squares[kBlock];
    for (int64_t i = 0; i < height; ++i) squares[i] = both[top + i][top + i];
    eliminate(0, top, height);
    for (int64_t row = top; row < top + height; ++row) {
      eliminate(top, row, 1);
      const float square = squares[row - top];
      const float pivot = std::max(both[row][row], 0.0F) + shift * square;
      const float inverse = square >= TightLayout::kLeastSquare ? 1 / std::sqrt(pivot) : 0;
      for (int64_t j = left; j < width; ++j) both[row][j] *= inverse;
    }
  }
  cpu::matrix_kernels().transpose({both.data + gram_width, both.stride}, count, length, matrix);
}

}  // namespace atomo
