// Rules of the CUDA runtime that both the codec and the NCCL transport follow.
#pragma once

#include <cuda_runtime_api.h>

namespace atomo {

/// Makes `device` current again after a call, unless the process has no context on it. A thread
/// that never chose a device reports device 0, and setting that would create a context there,
/// which takes hundreds of megabytes of another rank's GPU.
inline void restore_device(int device) noexcept {
  using GetState = int (*)(int device, unsigned* flags, int* active);
  static const auto get_state = [] {
    void* function = nullptr;
    cudaGetDriverEntryPointByVersion("cuDevicePrimaryCtxGetState", &function, 12000,
                                     cudaEnableDefault, nullptr);
    return reinterpret_cast<GetState>(function);
  }();
  unsigned flags = 0;
  int active = 1;
  if (get_state != nullptr) get_state(device, &flags, &active);
  if (active != 0) cudaSetDevice(device);
}

}  // namespace atomo
