#pragma once

#include <cuda_runtime_api.h>

#include <functional>
#include <memory>

#include "core/engine.h"

namespace atomo {

struct CudaEngineOptions {
  int device = 0;
  /// All of the engine's work is queued here. The caller owns it, and it outlives the engine.
  cudaStream_t stream = nullptr;
  /// Device memory for use on `stream`, aligned to 256 bytes. Releasing it must be safe while work
  /// that uses it is still queued there. If empty, CUDA's stream-ordered allocator serves.
  std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate;
};

/// Codes device memory. Each call makes `device` current, and restores the one that was.
/// Restoring a device creates its context, so a new thread should first make `device` its own.
std::shared_ptr<Engine> make_cuda_engine(CudaEngineOptions options);

}  // namespace atomo
