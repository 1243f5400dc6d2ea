#include "methods/spectral/cpu_kernels/factorise.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "methods/spectral/cpu_kernels/solvers.h"

namespace atomo::cpu {
namespace {

// Returns true if a vector's projections on the basis add up to the vector, which is all that an
// unbiased estimate needs. One vector with no pattern stands for all, and a NaN fails.
bool is_complete(Rows<const float> basis, int64_t size, Arena& arena) {
  constexpr double kGoldenRatio = 1.618033988749895;
  const Arena::Frame frame(arena);
  auto* probe = arena.take<double>(2 * size);
  double* left = probe + size;
  for (int64_t j = 0; j < size; ++j) {
    const double turns = kGoldenRatio * static_cast<double>(j + 1);
    left[j] = probe[j] = 1 + turns - std::floor(turns);
  }
  for (int64_t i = 0; i < size; ++i) {
    const double along = std::inner_product(probe, probe + size, basis[i], 0.0);
    for (int64_t j = 0; j < size; ++j) left[j] -= along * basis[i][j];
  }
  return std::all_of(left, left + size, [](double error) { return std::abs(error) < 1e-4; });
}

// `diagonal` is the Gram matrix's, and so holds the values that go with the identity.
void replace_unless_sound(bool converged, const double* diagonal, int64_t size, Arena& arena,
                          Rows<float> basis, double* values) {
  const double trace = std::accumulate(diagonal, diagonal + size, 0.0);
  if (converged && std::abs(std::accumulate(values, values + size, -trace)) <= 1e-3 * trace &&
      is_complete(basis, size, arena)) {
    return;
  }
  std::copy_n(diagonal, size, values);
  for (int64_t i = 0; i < size; ++i) {
    std::fill_n(basis[i], size, 0.0F);
    basis[i][i] = 1;
  }
}

}  // namespace

void eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                  double* values) {
  const Arena::Frame frame(arena);
  auto* diagonal = arena.take<double>(size);
  for (int64_t i = 0; i < size; ++i) diagonal[i] = gram[i * size + i];
  const bool converged = try_eigenvectors(gram, size, arena, basis, values);
  replace_unless_sound(converged, diagonal, size, arena, basis, values);
}

void singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                      double* squares) {
  const int64_t size = std::min(rows, columns);
  Arena arena;
  auto* diagonal = arena.take<double>(size);
  std::fill_n(diagonal, size, 0.0);
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < columns; ++j) {
      const double value = matrix[i * columns + j];
      diagonal[rows >= columns ? j : i] += value * value;
    }
  }
  const bool converged = try_singular_vectors(matrix, rows, columns, basis, squares);
  replace_unless_sound(converged, diagonal, size, arena, basis, squares);
}

}  // namespace atomo::cpu
