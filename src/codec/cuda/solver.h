#pragma once

#include <cuda_runtime_api.h>

#include <memory>
#include <vector>

#include "codec/cuda/matrices.h"
#include "core/engine.h"

struct cusolverDnContext;
struct cusolverDnParams;

namespace atomo::cuda {

struct SolverBytes {
  size_t device;
  size_t host;
};

// Matrices are column-major, and pointers are to the device. An `info` other than 0 is a failure.

/// `count` symmetric matrices lie end to end. Their eigenvectors overwrite them, one a column.
struct EigenProblems {
  int side;
  int count;
  float* matrices;
  float* values;
  int* info;
  SolverBytes workspace;
};

/// The matrix has at least as many rows as columns, and the solver overwrites it.
struct SvdProblem {
  int rows;
  int columns;
  float* matrix;
  float* values;
  float* right_vectors;  ///< Each row is one vector.
  int* info;
  SolverBytes workspace;
};

/// An engine creates its cuSOLVER handle when a problem first needs it. All problems run on one
/// stream, so they share one workspace. The engine's device is current in every call.
class SolverHandle {
 public:
  SolverHandle(Engine& engine, cudaStream_t stream) : engine_(engine), stream_(stream) {}
  SolverHandle(const SolverHandle&) = delete;
  SolverHandle& operator=(const SolverHandle&) = delete;
  ~SolverHandle() { close(); }

  /// Sets the problem's `workspace`, and makes room for it.
  void prepare(EigenProblems& problems);
  void prepare(SvdProblem& problem);

  void solve(const EigenProblems& problems);
  void solve(const SvdProblem& problem);

  /// Makes room for `factorise`. Only the shape and the count matter.
  void prepare(const Matrices& symmetric);
  /// Replaces each lower triangle by its Cholesky factor, and writes an `info` for each. If there
  /// are several, it needs their `addresses`.
  void factorise(const Matrices& symmetric, int* info);

  bool is_open() const { return handle_ != nullptr; }
  void close() noexcept;

 private:
  void open();
  void reserve(SolverBytes bytes);
  SolverBytes reserve_for_cholesky(const Matrices& symmetric);

  Engine& engine_;
  cudaStream_t stream_;
  cusolverDnContext* handle_ = nullptr;
  cusolverDnParams* params_ = nullptr;
  Buffer device_workspace_;
  std::vector<std::byte> host_workspace_;
};

}  // namespace atomo::cuda
