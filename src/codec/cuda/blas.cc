#include "codec/cuda/blas.h"

#include <cublas_v2.h>

#include <utility>

#include "codec/cuda/status.h"

namespace atomo::cuda {
namespace {

template <class... Call>
void check_blas(cublasStatus_t status, const Call&... call) {
  if (status == CUBLAS_STATUS_SUCCESS) return;
  throw std::runtime_error(concat(call..., " failed with ", cublasGetStatusName(status)));
}

cublasOperation_t operation(const Operand& operand) {
  return operand.transposed ? CUBLAS_OP_T : CUBLAS_OP_N;
}

constexpr cudaDataType kReal = CUDA_R_32F;
constexpr float kOne = 1;
constexpr float kZero = 0;

}  // namespace

void BlasHandle::open() {
  if (handle_ != nullptr) return;
  cublasHandle_t handle = nullptr;
  check_blas(cublasCreate(&handle), "cublasCreate");
  const cublasStatus_t status = cublasSetStream(handle, stream_);
  if (status != CUBLAS_STATUS_SUCCESS) cublasDestroy(handle);
  check_blas(status, "cublasSetStream");
  handle_ = handle;
}

void BlasHandle::close() noexcept {
  if (handle_ == nullptr) return;
  cudaStreamSynchronize(stream_);  // Queued work may use the handle's workspace.
  cublasDestroy(std::exchange(handle_, nullptr));
}

void BlasHandle::multiply(const Operand& left, const Operand& right, const Matrices& products,
                          Precision precision, Into into) {
  const Matrices& a = left.matrices;
  const Matrices& b = right.matrices;
  const int depth = left.transposed ? a.rows : a.columns;
  check_blas(cublasGemmStridedBatchedEx(
                 handle_, operation(left), operation(right), products.rows, products.columns, depth,
                 &kOne, a.first, kReal, a.leading, a.stride(), b.first, kReal, b.leading,
                 b.stride(), into == Into::kAdd ? &kOne : &kZero, products.first, kReal,
                 products.leading, products.stride(), products.count,
                 precision == Precision::kTf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F,
                 CUBLAS_GEMM_DEFAULT),
             "cublasGemmStridedBatchedEx for ", products.count, " of ", products.rows, " x ",
             products.columns, " x ", depth);
}

// The batched call is meant for many small matrices, so a lone one takes the plain call.
void BlasHandle::divide_by_transpose(const Matrices& matrices, const Matrices& triangles) {
  if (matrices.count == 1) {
    return check_blas(
        cublasStrsm(handle_, CUBLAS_SIDE_RIGHT, CUBLAS_FILL_MODE_LOWER, CUBLAS_OP_T,
                    CUBLAS_DIAG_NON_UNIT, matrices.rows, matrices.columns, &kOne, triangles.first,
                    triangles.leading, matrices.first, matrices.leading),
        "cublasStrsm for ", matrices.rows, " x ", matrices.columns);
  }
  check_blas(cublasStrsmBatched(handle_, CUBLAS_SIDE_RIGHT, CUBLAS_FILL_MODE_LOWER, CUBLAS_OP_T,
                                CUBLAS_DIAG_NON_UNIT, matrices.rows, matrices.columns, &kOne,
                                triangles.addresses, triangles.leading, matrices.addresses,
                                matrices.leading, matrices.count),
             "cublasStrsmBatched for ", matrices.count, " of ", matrices.rows, " x ",
             matrices.columns);
}

}  // namespace atomo::cuda
