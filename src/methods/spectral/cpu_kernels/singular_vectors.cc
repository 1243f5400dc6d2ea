// The singular vectors are the eigenvectors of a float64 Gram matrix. That squares the condition
// number in 53 bits, and so resolves every singular value that float32's 24 can hold. Eigen 3.4's
// own SVDs are unsafe, since they free a block twice if an allocation fails.
#include <Eigen/Eigenvalues>

#include "methods/spectral/cpu_kernels/solvers.h"

namespace atomo::cpu {

bool try_singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                          double* squares) {
  constexpr int64_t kPanel = 256;
  const bool tall = rows >= columns;
  const int64_t size = std::min(rows, columns);
  const int64_t length = std::max(rows, columns);
  const Eigen::Map<const Eigen::MatrixXf, 0, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>> wide(
      matrix, size, length, {tall ? columns : 1, tall ? 1 : columns});
  Eigen::MatrixXd gram = Eigen::MatrixXd::Zero(size, size);
  for (int64_t first = 0; first < length; first += kPanel) {
    const Eigen::MatrixXd panel =
        wide.middleCols(first, std::min(kPanel, length - first)).cast<double>();
    gram.selfadjointView<Eigen::Lower>().rankUpdate(panel);
  }
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(gram);
  if (solver.info() != Eigen::Success) return false;
  for (int64_t i = 0; i < size; ++i) {
    const int64_t place = size - 1 - i;
    squares[i] = std::max(solver.eigenvalues()[place], 0.0);
    for (int64_t j = 0; j < size; ++j) {
      basis[i][j] = static_cast<float>(solver.eigenvectors()(j, place));
    }
  }
  return true;
}

}  // namespace atomo::cpu
