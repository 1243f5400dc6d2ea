// The cuSOLVER calls that the project makes, in float32, with the rules of their manual:
// column-major order, sizes, leading dimensions, workspaces, the order of the values, and the
// handle's stream.
#include "shim/solver.h"

#include <cusolverDn.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstring>
#include <initializer_list>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "methods/spectral/cpu_kernels/factorise.h"
#include "shim/shim.h"

struct cusolverDnContext {
  int device = 0;
  cudaStream_t stream = nullptr;
};
struct cusolverDnParams {};

namespace atomo::shim {
namespace {

std::atomic<int64_t> solver_calls = 0;
std::atomic<SolverFault> solver_fault = SolverFault::kNone;

constexpr size_t kHostBytes = 96;

size_t workspace_bytes(int64_t entries) { return 2 * entries * sizeof(float) + 128; }

bool all_float32(std::initializer_list<cudaDataType> types) {
  return std::all_of(types.begin(), types.end(),
                     [](cudaDataType type) { return type == CUDA_R_32F; });
}

struct Extent {
  const void* pointer;
  size_t num_bytes;
};

struct Workspaces {
  void* device;
  size_t device_bytes;
  void* host;
  size_t host_bytes;
};

cusolverStatus_t submit(cusolverDnHandle_t handle, std::initializer_list<Extent> arrays,
                        std::function<void(SolverFault)> solve) {
  int current = 0;
  cudaGetDevice(&current);
  if (current != handle->device || device_of(handle->stream) != current) {
    return CUSOLVER_STATUS_EXECUTION_FAILED;
  }
  for (const Extent& array : arrays) {
    if (device_of(array.pointer, array.num_bytes) != current) return CUSOLVER_STATUS_INVALID_VALUE;
  }
  ++solver_calls;
  const cudaError_t status = enqueue(
      handle->stream, [solve = std::move(solve), fault = solver_fault.load()] { solve(fault); });
  return status == cudaSuccess ? CUSOLVER_STATUS_SUCCESS : CUSOLVER_STATUS_EXECUTION_FAILED;
}

// Queues `solve`, after scribbling over the workspaces as the library may.
cusolverStatus_t submit(cusolverDnHandle_t handle, std::initializer_list<Extent> arrays,
                        Workspaces given, size_t needed, std::function<void(SolverFault)> solve) {
  if (given.device_bytes < needed || given.host_bytes < kHostBytes || given.host == nullptr ||
      device_of(given.device, given.device_bytes) != handle->device) {
    return CUSOLVER_STATUS_INVALID_VALUE;
  }
  return submit(handle, arrays, [given, solve = std::move(solve)](SolverFault fault) {
    std::memset(given.device, 0xff, given.device_bytes);
    std::memset(given.host, 0xff, given.host_bytes);
    solve(fault);
  });
}

struct Basis {
  explicit Basis(int64_t side) : vectors(side * side), values(side) {}

  std::vector<int64_t> rising_order() const {
    std::vector<int64_t> order(values.size());
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(),
              [&](int64_t a, int64_t b) { return values[a] < values[b]; });
    return order;
  }

  std::vector<float> vectors;
  std::vector<double> values;
};

// What the library does with other input is not documented, so here it ends the test.
template <class T>
void require_finite(const std::vector<T>& values) {
  if (std::all_of(values.begin(), values.end(), [](T value) { return std::isfinite(value); })) {
    return;
  }
  throw std::logic_error("cuSOLVER was given an inf or a NaN");
}

// Returns `info`.
int spoil(SolverFault fault, float* vectors, int64_t n, int64_t ld, float* values) {
  if (fault == SolverFault::kZeroValues) {
    std::fill_n(values, n, 0.0F);
  } else if (fault != SolverFault::kNone) {
    std::fill_n(vectors, ld * n, NAN);
  }
  return fault == SolverFault::kReported ? 1 : 0;
}

int solve_symmetric(float* a, int64_t n, int64_t lda, bool lower, float* w, SolverFault fault) {
  std::vector<double> matrix(n * n);
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; ++j) matrix[i * n + j] = lower ? a[i + j * lda] : a[j + i * lda];
  }
  require_finite(matrix);
  std::fill_n(a, lda * n, NAN);
  Basis basis(n);
  Arena arena;
  cpu::eigenvectors(matrix.data(), n, arena, {basis.vectors.data(), n}, basis.values.data());
  const std::vector<int64_t> order = basis.rising_order();
  for (int64_t k = 0; k < n; ++k) {
    w[k] = static_cast<float>(basis.values[order[k]]);
    std::copy_n(&basis.vectors[order[k] * n], n, a + k * lda);
  }
  return spoil(fault, a, n, lda, w);
}

int solve_svd(float* a, int64_t m, int64_t n, int64_t lda, float* s, float* vt, int64_t ldvt,
              SolverFault fault) {
  std::vector<float> matrix(m * n);
  for (int64_t i = 0; i < m * n; ++i) matrix[i] = a[i / n + i % n * lda];
  require_finite(matrix);
  std::fill_n(a, lda * n, NAN);
  std::fill_n(vt, ldvt * n, NAN);
  Basis basis(n);
  cpu::singular_vectors(matrix.data(), m, n, {basis.vectors.data(), n}, basis.values.data());
  const std::vector<int64_t> order = basis.rising_order();
  for (int64_t k = 0; k < n; ++k) {
    const int64_t own = order[n - 1 - k];
    s[k] = static_cast<float>(std::sqrt(basis.values[own]));
    for (int64_t j = 0; j < n; ++j) vt[k + j * ldvt] = basis.vectors[own * n + j];
  }
  return spoil(fault, vt, n, ldvt, s);
}

// Returns `info`. The upper triangle is spoiled, as the batched call's manual allows.
int factorise_lower(float* a, int64_t n, int64_t lda, SolverFault fault) {
  for (int64_t j = 0; j < n; ++j) {
    float* column = a + j * lda;
    require_finite(std::vector(column + j, column + n));
    std::fill_n(column, j, NAN);
    for (int64_t k = 0; k < j; ++k) {
      for (int64_t i = j; i < n; ++i) column[i] -= a[i + k * lda] * a[j + k * lda];
    }
    if (!(column[j] > 0) || fault == SolverFault::kReported) {
      std::fill(column, a + (n - 1) * lda + n, NAN);
      return static_cast<int>(j + 1);
    }
    const float root = std::sqrt(column[j]);
    for (int64_t i = j; i < n; ++i) column[i] /= root;
  }
  return 0;
}

}  // namespace

int64_t take_solver_calls() { return solver_calls.exchange(0); }

void set_solver_fault(SolverFault fault) { solver_fault = fault; }

extern "C" {

cusolverStatus_t cusolverDnCreate(cusolverDnHandle_t* handle) {
  *handle = new cusolverDnContext;
  cudaGetDevice(&(*handle)->device);
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnDestroy(cusolverDnHandle_t handle) {
  delete handle;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSetStream(cusolverDnHandle_t handle, cudaStream_t stream) {
  if (handle == nullptr) return CUSOLVER_STATUS_NOT_INITIALIZED;
  handle->stream = stream;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnCreateParams(cusolverDnParams_t* params) {
  *params = new cusolverDnParams;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnDestroyParams(cusolverDnParams_t params) {
  delete params;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnXsyevBatched_bufferSize(
    cusolverDnHandle_t handle, cusolverDnParams_t /*params*/, cusolverEigMode_t jobz,
    cublasFillMode_t uplo, int64_t n, cudaDataType type_a, const void* /*a*/, int64_t lda,
    cudaDataType type_w, const void* /*w*/, cudaDataType compute_type, size_t* device_bytes,
    size_t* host_bytes, int64_t batch) {
  if (handle == nullptr) return CUSOLVER_STATUS_NOT_INITIALIZED;
  if (n < 0 || lda < std::max<int64_t>(1, n) || batch < 1 || n * lda * batch > INT32_MAX ||
      (uplo != CUBLAS_FILL_MODE_LOWER && uplo != CUBLAS_FILL_MODE_UPPER)) {
    return CUSOLVER_STATUS_INVALID_VALUE;
  }
  if (jobz != CUSOLVER_EIG_MODE_VECTOR || !all_float32({type_a, type_w, compute_type})) {
    return CUSOLVER_STATUS_NOT_SUPPORTED;
  }
  *device_bytes = workspace_bytes(n * n * batch);
  *host_bytes = kHostBytes;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnXsyevBatched(cusolverDnHandle_t handle, cusolverDnParams_t params,
                                        cusolverEigMode_t jobz, cublasFillMode_t uplo, int64_t n,
                                        cudaDataType type_a, void* a, int64_t lda,
                                        cudaDataType type_w, void* w, cudaDataType compute_type,
                                        void* device, size_t device_bytes, void* host,
                                        size_t host_bytes, int* info, int64_t batch) {
  size_t needed = 0;
  size_t needed_on_host = 0;
  const cusolverStatus_t status =
      cusolverDnXsyevBatched_bufferSize(handle, params, jobz, uplo, n, type_a, a, lda, type_w, w,
                                        compute_type, &needed, &needed_on_host, batch);
  if (status != CUSOLVER_STATUS_SUCCESS) return status;
  const size_t each = batch * sizeof(float);
  return submit(handle, {{a, lda * n * each}, {w, n * each}, {info, batch * sizeof(int)}},
                {device, device_bytes, host, host_bytes}, needed, [=](SolverFault fault) {
                  for (int64_t i = 0; i < batch; ++i) {
                    info[i] = solve_symmetric(static_cast<float*>(a) + i * lda * n, n, lda,
                                              uplo == CUBLAS_FILL_MODE_LOWER,
                                              static_cast<float*>(w) + i * n, fault);
                  }
                });
}

cusolverStatus_t cusolverDnXgesvd_bufferSize(
    cusolverDnHandle_t handle, cusolverDnParams_t /*params*/, signed char jobu, signed char jobvt,
    int64_t m, int64_t n, cudaDataType type_a, const void* /*a*/, int64_t lda, cudaDataType type_s,
    const void* /*s*/, cudaDataType type_u, const void* /*u*/, int64_t ldu, cudaDataType type_vt,
    const void* /*vt*/, int64_t ldvt, cudaDataType compute_type, size_t* device_bytes,
    size_t* host_bytes) {
  if (handle == nullptr) return CUSOLVER_STATUS_NOT_INITIALIZED;
  if (n < 0 || m < n || std::min(lda, ldu) < std::max<int64_t>(1, m) ||
      ldvt < std::max<int64_t>(1, n)) {
    return CUSOLVER_STATUS_INVALID_VALUE;
  }
  if (jobu != 'N' || jobvt != 'A' ||
      !all_float32({type_a, type_s, type_u, type_vt, compute_type})) {
    return CUSOLVER_STATUS_NOT_SUPPORTED;
  }
  *device_bytes = workspace_bytes(m * n);
  *host_bytes = kHostBytes;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnXgesvd(cusolverDnHandle_t handle, cusolverDnParams_t params,
                                  signed char jobu, signed char jobvt, int64_t m, int64_t n,
                                  cudaDataType type_a, void* a, int64_t lda, cudaDataType type_s,
                                  void* s, cudaDataType type_u, void* u, int64_t ldu,
                                  cudaDataType type_vt, void* vt, int64_t ldvt,
                                  cudaDataType compute_type, void* device, size_t device_bytes,
                                  void* host, size_t host_bytes, int* info) {
  size_t needed = 0;
  size_t needed_on_host = 0;
  const cusolverStatus_t status = cusolverDnXgesvd_bufferSize(
      handle, params, jobu, jobvt, m, n, type_a, a, lda, type_s, s, type_u, u, ldu, type_vt, vt,
      ldvt, compute_type, &needed, &needed_on_host);
  if (status != CUSOLVER_STATUS_SUCCESS) return status;
  const size_t each = n * sizeof(float);
  return submit(handle, {{a, lda * each}, {s, each}, {vt, ldvt * each}, {info, sizeof(int)}},
                {device, device_bytes, host, host_bytes}, needed, [=](SolverFault fault) {
                  *info = solve_svd(static_cast<float*>(a), m, n, lda, static_cast<float*>(s),
                                    static_cast<float*>(vt), ldvt, fault);
                });
}

cusolverStatus_t cusolverDnXpotrf_bufferSize(cusolverDnHandle_t handle,
                                             cusolverDnParams_t /*params*/, cublasFillMode_t uplo,
                                             int64_t n, cudaDataType type_a, const void* /*a*/,
                                             int64_t lda, cudaDataType compute_type,
                                             size_t* device_bytes, size_t* host_bytes) {
  if (handle == nullptr) return CUSOLVER_STATUS_NOT_INITIALIZED;
  if (n < 0 || lda < std::max<int64_t>(1, n)) return CUSOLVER_STATUS_INVALID_VALUE;
  if (uplo != CUBLAS_FILL_MODE_LOWER || !all_float32({type_a, compute_type})) {
    return CUSOLVER_STATUS_NOT_SUPPORTED;
  }
  *device_bytes = workspace_bytes(n);
  *host_bytes = kHostBytes;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnXpotrf(cusolverDnHandle_t handle, cusolverDnParams_t params,
                                  cublasFillMode_t uplo, int64_t n, cudaDataType type_a, void* a,
                                  int64_t lda, cudaDataType compute_type, void* device,
                                  size_t device_bytes, void* host, size_t host_bytes, int* info) {
  size_t needed = 0;
  size_t needed_on_host = 0;
  const cusolverStatus_t status = cusolverDnXpotrf_bufferSize(
      handle, params, uplo, n, type_a, a, lda, compute_type, &needed, &needed_on_host);
  if (status != CUSOLVER_STATUS_SUCCESS) return status;
  return submit(handle, {{a, lda * n * sizeof(float)}, {info, sizeof(int)}},
                {device, device_bytes, host, host_bytes}, needed, [=](SolverFault fault) {
                  *info = factorise_lower(static_cast<float*>(a), n, lda, fault);
                });
}

cusolverStatus_t cusolverDnSpotrfBatched(cusolverDnHandle_t handle, cublasFillMode_t uplo, int n,
                                         float* a[], int lda, int* info, int batch) {
  if (handle == nullptr) return CUSOLVER_STATUS_NOT_INITIALIZED;
  if (n < 0 || lda < std::max(1, n) || batch < 1) return CUSOLVER_STATUS_INVALID_VALUE;
  if (uplo != CUBLAS_FILL_MODE_LOWER) return CUSOLVER_STATUS_NOT_SUPPORTED;
  return submit(
      handle, {{static_cast<const void*>(a), batch * sizeof(float*)}, {info, batch * sizeof(int)}},
      [=, device = handle->device](SolverFault fault) {
        for (int i = 0; i < batch; ++i) {
          if (device_of(a[i], sizeof(float) * lda * n) != device) {
            throw std::logic_error("cuSOLVER was given a matrix outside the device");
          }
          info[i] = factorise_lower(a[i], n, lda, fault);
        }
      });
}

}  // extern "C"

}  // namespace atomo::shim
