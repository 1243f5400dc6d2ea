#pragma once

#include <cuda_runtime_api.h>

#include <functional>
#include <memory>
#include <optional>

#include "core/engine.h"

namespace atomo {

struct CudaEngineOptions {
  int device = 0;
  /// The engine's work is queued here. The caller owns the stream, and it outlives the engine.
  cudaStream_t stream = nullptr;
  /// Returns device memory for the stream in use, aligned to 256 bytes. Releasing it must be safe
  /// while work that uses it is queued there. If this is empty, CUDA's own allocator serves.
  std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate = nullptr;
  /// `Engine::use_stream(1)` selects this stream.
  std::optional<cudaStream_t> second_stream = std::nullopt;
  /// `tight` works on this many entries at a time, which bounds its scratch memory.
  int64_t wave_entries = int64_t{1} << 24;
};

/// Returns an engine that codes device memory. Each of its calls makes `device` current, and then
/// restores the one that was, if the process has a context there.
std::shared_ptr<Engine> make_cuda_engine(CudaEngineOptions options);

/// Returns whether the stream is recording a CUDA graph.
bool is_capturing(cudaStream_t stream);

}  // namespace atomo
