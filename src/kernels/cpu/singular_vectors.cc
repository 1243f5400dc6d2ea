#include <Eigen/QR>
#include <Eigen/SVD>

#include "kernels/cpu/solvers.h"

namespace atomo::cpu {

bool try_singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                          double* squares) {
  const Eigen::Map<const Eigen::MatrixXf> transposed(matrix, columns, rows);
  Eigen::MatrixXd tall = transposed.cast<double>();
  if (rows >= columns) tall.transposeInPlace();
  const Eigen::BDCSVD<Eigen::MatrixXd> svd(tall, Eigen::ComputeThinV);
  if (svd.info() != Eigen::Success) return false;
  for (int64_t i = 0; i < tall.cols(); ++i) {
    squares[i] = std::pow(svd.singularValues()[i], 2);
    for (int64_t j = 0; j < tall.cols(); ++j) basis[i][j] = static_cast<float>(svd.matrixV()(j, i));
  }
  return true;
}

}  // namespace atomo::cpu
