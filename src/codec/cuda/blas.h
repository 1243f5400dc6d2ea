#pragma once

#include <cuda_runtime_api.h>

#include "codec/cuda/matrices.h"

struct cublasContext;

namespace atomo::cuda {

/// TF32 lets tensor cores cut the operands to 11 significant bits. Sums are in float32 either way.
enum class Precision { kFloat32, kTf32 };
enum class Into { kOverwrite, kAdd };

struct Operand {
  Matrices matrices;
  bool transposed;
};

/// An engine creates its cuBLAS handle when a batch first needs it. Each stream has its own, which
/// cuBLAS needs to repeat its bits. The engine's device is current in every call.
class BlasHandle {
 public:
  explicit BlasHandle(cudaStream_t stream) : stream_(stream) {}
  BlasHandle(const BlasHandle&) = delete;
  BlasHandle& operator=(const BlasHandle&) = delete;
  ~BlasHandle() { close(); }

  /// This must come before the calls below. The first time, it allocates.
  void open();

  /// Multiplies each of `left` by its own of `right`.
  void multiply(const Operand& left, const Operand& right, const Matrices& products,
                Precision precision, Into into);
  /// Replaces each matrix B by the X of X L' = B, where L is the lower triangle of its own of
  /// `triangles`. If there are several, both need their `addresses`.
  void divide_by_transpose(const Matrices& matrices, const Matrices& triangles);

  bool is_open() const { return handle_ != nullptr; }
  void close() noexcept;

 private:
  cudaStream_t stream_;
  cublasContext* handle_ = nullptr;
};

}  // namespace atomo::cuda
