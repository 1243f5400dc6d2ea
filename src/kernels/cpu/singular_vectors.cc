#include <Eigen/QR>
#include <Eigen/SVD>

#include "kernels/cpu/factorise.h"

namespace atomo::cpu {

void singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                      double* squares) {
  const Eigen::Map<const Eigen::MatrixXf> transposed(matrix, columns, rows);
  Eigen::MatrixXd tall = transposed.cast<double>();
  if (rows >= columns) tall.transposeInPlace();
  const Eigen::BDCSVD<Eigen::MatrixXd> svd(tall, Eigen::ComputeThinV);
  const bool solved = svd.info() == Eigen::Success && svd.matrixV().allFinite();
  for (int64_t i = 0; i < tall.cols(); ++i) {
    squares[i] = solved ? std::pow(svd.singularValues()[i], 2) : tall.col(i).squaredNorm();
    for (int64_t j = 0; j < tall.cols(); ++j) {
      basis[i][j] = static_cast<float>(solved ? svd.matrixV()(j, i) : double(i == j));
    }
  }
}

}  // namespace atomo::cpu
