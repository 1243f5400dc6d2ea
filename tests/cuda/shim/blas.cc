// These are the cuBLAS calls that the project makes, in float32, with the rules of their manual.
#include <cublas_v2.h>

#include <algorithm>
#include <bit>
#include <initializer_list>
#include <stdexcept>
#include <vector>

#include "shim/shim.h"

struct cublasContext {
  int device = 0;
  cudaStream_t stream = nullptr;
};

namespace atomo::shim {
namespace {

// These are column-major matrices, as a call stores them.
struct Stored {
  const void* first;
  int64_t rows;
  int64_t columns;
  int64_t leading;
  int64_t stride = 0;
  int64_t count = 1;

  bool is_on(int device) const {
    const int64_t floats = (count - 1) * stride + (columns - 1) * leading + rows;
    return rows > 0 && columns > 0 && count > 0 && leading >= rows &&
           device_of(first, floats * sizeof(float)) == device;
  }
};

cublasStatus_t submit(cublasHandle_t handle, std::initializer_list<Stored> operands,
                      std::function<void()> work) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  int current = 0;
  cudaGetDevice(&current);
  if (current != handle->device || device_of(handle->stream) != current) {
    return CUBLAS_STATUS_EXECUTION_FAILED;
  }
  for (const Stored& operand : operands) {
    if (!operand.is_on(current)) return CUBLAS_STATUS_INVALID_VALUE;
  }
  const cudaError_t status = enqueue(handle->stream, std::move(work));
  return status == cudaSuccess ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_EXECUTION_FAILED;
}

// Returns an operand's lines one after another, each as long as the product is deep. Truncation is
// the worst that a tensor core does to a float.
std::vector<float> lines_of(const float* matrix, int64_t lines, int64_t depth, int64_t leading,
                            bool lines_are_columns, bool tf32) {
  const uint32_t kept = tf32 ? 0xffffe000U : 0xffffffffU;
  std::vector<float> values(lines * depth);
  for (int64_t line = 0; line < lines; ++line) {
    for (int64_t k = 0; k < depth; ++k) {
      const float value = matrix[lines_are_columns ? line * leading + k : k * leading + line];
      values[line * depth + k] = std::bit_cast<float>(std::bit_cast<uint32_t>(value) & kept);
    }
  }
  return values;
}

bool divides_by_lower_transpose(cublasSideMode_t side, cublasFillMode_t fill,
                                cublasOperation_t operation, cublasDiagType_t diagonal,
                                const float* alpha) {
  return side == CUBLAS_SIDE_RIGHT && fill == CUBLAS_FILL_MODE_LOWER && operation == CUBLAS_OP_T &&
         diagonal == CUBLAS_DIAG_NON_UNIT && *alpha == 1;
}

void divide(int64_t m, int64_t n, const float* a, int64_t lda, float* b, int64_t ldb) {
  for (int64_t j = 0; j < n; ++j) {
    for (int64_t i = 0; i < m; ++i) {
      float rest = b[i + j * ldb];
      for (int64_t k = 0; k < j; ++k) rest -= b[i + k * ldb] * a[j + k * lda];
      b[i + j * ldb] = rest / a[j + j * lda];
    }
  }
}

// An array of addresses is checked as a column of floats with as many bytes.
Stored addresses(const float* const* first, int64_t count) {
  return {static_cast<const void*>(first), 2 * count, 1, 2 * count};
}

}  // namespace

extern "C" {

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  *handle = new cublasContext;
  cudaGetDevice(&(*handle)->device);
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  if (handle == nullptr) return CUBLAS_STATUS_NOT_INITIALIZED;
  handle->stream = stream;
  return CUBLAS_STATUS_SUCCESS;
}

const char* cublasGetStatusName(cublasStatus_t status) {
  return status == CUBLAS_STATUS_INVALID_VALUE ? "CUBLAS_STATUS_INVALID_VALUE" : "another status";
}

// It sums backwards, since no result may rest on the order that the CPU's coder takes.
cublasStatus_t cublasGemmStridedBatchedEx(
    cublasHandle_t handle, cublasOperation_t of_a, cublasOperation_t of_b, int m, int n, int k,
    const void* alpha, const void* a, cudaDataType type_a, int lda, long long stride_a,
    const void* b, cudaDataType type_b, int ldb, long long stride_b, const void* beta, void* c,
    cudaDataType type_c, int ldc, long long stride_c, int count, cublasComputeType_t compute_type,
    cublasGemmAlgo_t /*algorithm*/) {
  const bool tf32 = compute_type == CUBLAS_COMPUTE_32F_FAST_TF32;
  if (type_a != CUDA_R_32F || type_b != CUDA_R_32F || type_c != CUDA_R_32F ||
      (!tf32 && compute_type != CUBLAS_COMPUTE_32F)) {
    return CUBLAS_STATUS_NOT_SUPPORTED;
  }
  const bool turn_a = of_a != CUBLAS_OP_N;
  const bool turn_b = of_b != CUBLAS_OP_N;
  const float scale = *static_cast<const float*>(alpha);
  const float old_share = *static_cast<const float*>(beta);
  const auto multiply = [=](int64_t at) {
    const auto rows =
        lines_of(static_cast<const float*>(a) + at * stride_a, m, k, lda, turn_a, tf32);
    const auto columns =
        lines_of(static_cast<const float*>(b) + at * stride_b, n, k, ldb, !turn_b, tf32);
    for (int64_t j = 0; j < n; ++j) {
      for (int64_t i = 0; i < m; ++i) {
        float sum = 0;
        for (int64_t l = k - 1; l >= 0; --l) sum += rows[i * k + l] * columns[j * k + l];
        float& to = static_cast<float*>(c)[at * stride_c + j * ldc + i];
        to = old_share == 0 ? scale * sum : scale * sum + old_share * to;
      }
    }
  };
  return submit(handle,
                {{a, turn_a ? k : m, turn_a ? m : k, lda, stride_a, count},
                 {b, turn_b ? n : k, turn_b ? k : n, ldb, stride_b, count},
                 {c, m, n, ldc, stride_c, count}},
                [=] {
                  for (int64_t at = 0; at < count; ++at) multiply(at);
                });
}

cublasStatus_t cublasStrsm(cublasHandle_t handle, cublasSideMode_t side, cublasFillMode_t fill,
                           cublasOperation_t operation, cublasDiagType_t diagonal, int m, int n,
                           const float* alpha, const float* a, int lda, float* b, int ldb) {
  if (!divides_by_lower_transpose(side, fill, operation, diagonal, alpha)) {
    return CUBLAS_STATUS_NOT_SUPPORTED;
  }
  return submit(handle, {{a, n, n, lda}, {b, m, n, ldb}}, [=] { divide(m, n, a, lda, b, ldb); });
}

cublasStatus_t cublasStrsmBatched(cublasHandle_t handle, cublasSideMode_t side,
                                  cublasFillMode_t fill, cublasOperation_t operation,
                                  cublasDiagType_t diagonal, int m, int n, const float* alpha,
                                  const float* const a[], int lda, float* const b[], int ldb,
                                  int count) {
  if (!divides_by_lower_transpose(side, fill, operation, diagonal, alpha)) {
    return CUBLAS_STATUS_NOT_SUPPORTED;
  }
  return submit(handle, {addresses(a, count), addresses(b, count)}, [=, device = handle->device] {
    for (int at = 0; at < count; ++at) {
      if (!Stored{a[at], n, n, lda}.is_on(device) || !Stored{b[at], m, n, ldb}.is_on(device)) {
        throw std::logic_error("cublasStrsmBatched was given a matrix outside the device's memory");
      }
      divide(m, n, a[at], lda, b[at], ldb);
    }
  });
}

}  // extern "C"

}  // namespace atomo::shim
