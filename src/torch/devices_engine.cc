#include "torch/devices_engine.h"

#include "codec/cuda_engine.h"

namespace atomo::adapter {

std::shared_ptr<Engine> make_engine_on(
    int device, void* stream,
    std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate) {
  return make_cuda_engine({device, static_cast<cudaStream_t>(stream), std::move(allocate)});
}

}  // namespace atomo::adapter
