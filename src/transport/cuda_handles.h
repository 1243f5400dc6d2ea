// Wraps the few calls of the CUDA runtime that the NCCL transport needs.
#pragma once

#include <cuda_runtime_api.h>

#include <memory>

#include "core/cuda_context.h"
#include "core/text.h"

namespace atomo {

inline void check_cuda_call(cudaError_t status, const char* call) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // The caller's next check must not find it.
  throw CommunicationError(
      concat(call, " failed: ", cudaGetErrorName(status), ", ", cudaGetErrorString(status)));
}

/// Makes a device current for its own life.
class OnDevice {
 public:
  explicit OnDevice(int device) : device_(device) {
    check_cuda_call(cudaGetDevice(&previous_), "cudaGetDevice");
    if (previous_ != device_) check_cuda_call(cudaSetDevice(device_), "cudaSetDevice");
  }
  OnDevice(const OnDevice&) = delete;
  OnDevice& operator=(const OnDevice&) = delete;
  ~OnDevice() {
    if (previous_ != device_) restore_device(previous_);
  }

 private:
  int device_;
  int previous_ = 0;
};

struct CudaDestroyer {
  void operator()(cudaStream_t stream) const { cudaStreamDestroy(stream); }
  void operator()(cudaEvent_t event) const { cudaEventDestroy(event); }
};
using CudaStream = std::unique_ptr<CUstream_st, CudaDestroyer>;
using CudaEvent = std::unique_ptr<CUevent_st, CudaDestroyer>;

// A new stream or event belongs to the current device.

inline CudaStream make_cuda_stream() {
  cudaStream_t stream = nullptr;
  check_cuda_call(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking), "cudaStreamCreate");
  return CudaStream(stream);
}

inline CudaEvent make_cuda_event() {
  cudaEvent_t event = nullptr;
  check_cuda_call(cudaEventCreateWithFlags(&event, cudaEventDisableTiming), "cudaEventCreate");
  return CudaEvent(event);
}

inline void record(const CudaEvent& event, cudaStream_t stream) {
  check_cuda_call(cudaEventRecord(event.get(), stream), "cudaEventRecord");
}

inline void hold_until(const CudaEvent& event, cudaStream_t stream) {
  check_cuda_call(cudaStreamWaitEvent(stream, event.get(), 0), "cudaStreamWaitEvent");
}

inline bool has_passed(const CudaEvent& event) {
  const cudaError_t status = cudaEventQuery(event.get());
  if (status != cudaErrorNotReady) check_cuda_call(status, "cudaEventQuery");
  return status == cudaSuccess;
}

}  // namespace atomo
