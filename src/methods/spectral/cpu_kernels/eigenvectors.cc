// The solver's matrices have a fixed capacity and live in an arena, so that it never allocates.
#define EIGEN_STACK_ALLOCATION_LIMIT 0
#include <Eigen/Eigenvalues>
#include <new>

#include "methods/spectral/cpu_kernels/solvers.h"
#include "methods/spectral/layout.h"

namespace atomo::cpu {

bool try_eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                      double* values) {
  using Bounded = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, 0, kMaxBasis, kMaxBasis>;
  using Solver = Eigen::SelfAdjointEigenSolver<Bounded>;
  using Input = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  const Arena::Frame frame(arena);
  Solver& solver = *new (arena.take<Solver>(1)) Solver(size);
  const Eigen::Map<const Input> input(gram, size, size);
  if (solver.compute(input).info() != Eigen::Success) return false;
  for (int64_t i = 0; i < size; ++i) {
    values[i] = solver.eigenvalues()[i];
    for (int64_t j = 0; j < size; ++j)
      basis[i][j] = static_cast<float>(solver.eigenvectors()(j, i));
  }
  return true;
}

}  // namespace atomo::cpu
