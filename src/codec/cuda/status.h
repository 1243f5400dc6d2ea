#pragma once

#include <cuda_runtime_api.h>

#include <stdexcept>

#include "core/cuda_context.h"
#include "core/text.h"

namespace atomo::cuda {

/// Throws std::runtime_error, naming the call and the status, unless it succeeded.
inline void check(cudaError_t status, const char* call) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // Otherwise the caller's next check would take the error for its own.
  throw std::runtime_error(
      concat(call, " failed with ", cudaGetErrorName(status), ": ", cudaGetErrorString(status)));
}

/// Makes a device current, and restores the one that was.
class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "cudaGetDevice");
    // Even if it is current already, this binds its context to a new thread, as cuSOLVER needs.
    check(cudaSetDevice(device), "cudaSetDevice");
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;
  ~DeviceGuard() {
    if (previous_ != device_) restore_device(previous_);
  }

 private:
  int device_;
  int previous_ = 0;
};

}  // namespace atomo::cuda
