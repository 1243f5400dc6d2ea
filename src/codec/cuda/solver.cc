#include "codec/cuda/solver.h"

#include <cusolverDn.h>

#include <algorithm>
#include <utility>

#include "codec/cuda/status.h"

namespace atomo::cuda {
namespace {

// cuSOLVER has no function that names a status.
std::string name_of(cusolverStatus_t status) {
  switch (status) {
#define ATOMO_NAME(name) \
  case name:             \
    return #name
    ATOMO_NAME(CUSOLVER_STATUS_NOT_INITIALIZED);
    ATOMO_NAME(CUSOLVER_STATUS_ALLOC_FAILED);
    ATOMO_NAME(CUSOLVER_STATUS_INVALID_VALUE);
    ATOMO_NAME(CUSOLVER_STATUS_ARCH_MISMATCH);
    ATOMO_NAME(CUSOLVER_STATUS_MAPPING_ERROR);
    ATOMO_NAME(CUSOLVER_STATUS_EXECUTION_FAILED);
    ATOMO_NAME(CUSOLVER_STATUS_INTERNAL_ERROR);
    ATOMO_NAME(CUSOLVER_STATUS_MATRIX_TYPE_NOT_SUPPORTED);
    ATOMO_NAME(CUSOLVER_STATUS_NOT_SUPPORTED);
    ATOMO_NAME(CUSOLVER_STATUS_INVALID_WORKSPACE);
#undef ATOMO_NAME
    default:
      return concat("cuSOLVER status ", static_cast<int>(status));
  }
}

template <class... Call>
void check_solver(cusolverStatus_t status, const Call&... call) {
  if (status == CUSOLVER_STATUS_SUCCESS) return;
  throw std::runtime_error(concat(call..., " failed with ", name_of(status)));
}

constexpr cudaDataType kReal = CUDA_R_32F;
// The left vectors are not needed: the projection makes those that are drawn.
constexpr signed char kNoVectors = 'N';
constexpr signed char kAllVectors = 'A';

}  // namespace

void SolverHandle::open() {
  if (params_ != nullptr) return;
  if (handle_ == nullptr) check_solver(cusolverDnCreate(&handle_), "cusolverDnCreate");
  check_solver(cusolverDnSetStream(handle_, stream_), "cusolverDnSetStream");
  check_solver(cusolverDnCreateParams(&params_), "cusolverDnCreateParams");
}

void SolverHandle::close() noexcept {
  if (handle_ == nullptr) return;
  cudaStreamSynchronize(stream_);  // Queued work may use the handle and the host's workspace.
  if (params_ != nullptr) cusolverDnDestroyParams(std::exchange(params_, nullptr));
  cusolverDnDestroy(std::exchange(handle_, nullptr));
}

void SolverHandle::reserve(SolverBytes bytes) {
  device_workspace_.reserve(engine_, bytes.device);
  if (bytes.host <= host_workspace_.size()) return;
  check(cudaStreamSynchronize(stream_), "cudaStreamSynchronize");
  host_workspace_.resize(bytes.host);
}

void SolverHandle::prepare(EigenProblems& problems) {
  open();
  check_solver(cusolverDnXsyevBatched_bufferSize(
                   handle_, params_, CUSOLVER_EIG_MODE_VECTOR, CUBLAS_FILL_MODE_LOWER,
                   problems.side, kReal, problems.matrices, problems.side, kReal, problems.values,
                   kReal, &problems.workspace.device, &problems.workspace.host, problems.count),
               "cusolverDnXsyevBatched_bufferSize for ", problems.count, " of side ",
               problems.side);
  reserve(problems.workspace);
}

void SolverHandle::solve(const EigenProblems& problems) {
  check_solver(cusolverDnXsyevBatched(
                   handle_, params_, CUSOLVER_EIG_MODE_VECTOR, CUBLAS_FILL_MODE_LOWER,
                   problems.side, kReal, problems.matrices, problems.side, kReal, problems.values,
                   kReal, device_workspace_.data(), problems.workspace.device,
                   host_workspace_.data(), problems.workspace.host, problems.info, problems.count),
               "cusolverDnXsyevBatched for ", problems.count, " of side ", problems.side);
}

void SolverHandle::prepare(SvdProblem& problem) {
  open();
  check_solver(cusolverDnXgesvd_bufferSize(handle_, params_, kNoVectors, kAllVectors, problem.rows,
                                           problem.columns, kReal, problem.matrix, problem.rows,
                                           kReal, problem.values, kReal, nullptr, problem.rows,
                                           kReal, problem.right_vectors, problem.columns, kReal,
                                           &problem.workspace.device, &problem.workspace.host),
               "cusolverDnXgesvd_bufferSize for ", problem.rows, " x ", problem.columns);
  reserve(problem.workspace);
}

void SolverHandle::solve(const SvdProblem& problem) {
  check_solver(
      cusolverDnXgesvd(handle_, params_, kNoVectors, kAllVectors, problem.rows, problem.columns,
                       kReal, problem.matrix, problem.rows, kReal, problem.values, kReal, nullptr,
                       problem.rows, kReal, problem.right_vectors, problem.columns, kReal,
                       device_workspace_.data(), problem.workspace.device, host_workspace_.data(),
                       problem.workspace.host, problem.info),
      "cusolverDnXgesvd for ", problem.rows, " x ", problem.columns);
}

SolverBytes SolverHandle::reserve_for_cholesky(const Matrices& symmetric) {
  SolverBytes bytes = {};
  check_solver(cusolverDnXpotrf_bufferSize(handle_, params_, CUBLAS_FILL_MODE_LOWER, symmetric.rows,
                                           kReal, symmetric.first, symmetric.leading, kReal,
                                           &bytes.device, &bytes.host),
               "cusolverDnXpotrf_bufferSize for side ", symmetric.rows);
  reserve(bytes);
  return bytes;
}

void SolverHandle::prepare(const Matrices& symmetric) {
  open();
  if (symmetric.count == 1) reserve_for_cholesky(symmetric);
}

// The batched call is meant for many small matrices, so a lone one takes the plain call.
void SolverHandle::factorise(const Matrices& symmetric, int* info) {
  if (symmetric.count > 1) {
    return check_solver(
        cusolverDnSpotrfBatched(handle_, CUBLAS_FILL_MODE_LOWER, symmetric.rows,
                                symmetric.addresses, symmetric.leading, info, symmetric.count),
        "cusolverDnSpotrfBatched for ", symmetric.count, " of side ", symmetric.rows);
  }
  const SolverBytes bytes = reserve_for_cholesky(symmetric);
  check_solver(cusolverDnXpotrf(handle_, params_, CUBLAS_FILL_MODE_LOWER, symmetric.rows, kReal,
                                symmetric.first, symmetric.leading, kReal, device_workspace_.data(),
                                bytes.device, host_workspace_.data(), bytes.host, info),
               "cusolverDnXpotrf for side ", symmetric.rows);
}

}  // namespace atomo::cuda
