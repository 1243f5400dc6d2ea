#pragma once

#include "codec/cuda/blas.h"
#include "codec/cuda/solver.h"

namespace atomo::cuda {

/// All the batches on one of an engine's streams share these, since their work never overlaps.
class StreamTools {
 public:
  StreamTools(Engine& engine, cudaStream_t stream, int64_t wave_entries)
      : engine_(engine), solver_(engine, stream), blas_(stream), wave_entries_(wave_entries) {}

  SolverHandle& solver() { return solver_; }
  BlasHandle& blas() { return blas_; }

  /// Returns memory whose contents last for one call of a launcher. It moves when it grows. So a
  /// launcher asks once when it is made, which may allocate, and again in each call.
  float* scratch(int64_t floats) {
    return reinterpret_cast<float*>(scratch_.reserve(engine_, floats * sizeof(float)));
  }
  /// Returns CudaEngineOptions::wave_entries.
  int64_t wave_entries() const { return wave_entries_; }

  bool is_open() const { return solver_.is_open() || blas_.is_open(); }
  void close() noexcept {
    solver_.close();
    blas_.close();
  }

 private:
  Engine& engine_;
  SolverHandle solver_;
  BlasHandle blas_;
  Buffer scratch_;
  int64_t wave_entries_;
};

}  // namespace atomo::cuda
