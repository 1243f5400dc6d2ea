// The solver's matrices have a fixed capacity and live in an arena, so that it never allocates.
#define EIGEN_STACK_ALLOCATION_LIMIT 0
#include <Eigen/Eigenvalues>
#include <new>

#include "core/layout/spectral.h"
#include "kernels/cpu/factorise.h"

namespace atomo::cpu {

void eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                  double* values) {
  using Bounded = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, 0, kMaxBasis, kMaxBasis>;
  using Solver = Eigen::SelfAdjointEigenSolver<Bounded>;
  using Input = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  const Arena::Frame frame(arena);
  Solver& solver = *new (arena.take<Solver>(1)) Solver(size);
  const Eigen::Map<const Input> input(gram, size, size);
  const bool solved = solver.compute(input).info() == Eigen::Success;
  for (int64_t i = 0; i < size; ++i) {
    values[i] = solved ? solver.eigenvalues()[i] : input(i, i);
    for (int64_t j = 0; j < size; ++j) {
      basis[i][j] = static_cast<float>(solved ? solver.eigenvectors()(j, i) : double(i == j));
    }
  }
}

}  // namespace atomo::cpu
