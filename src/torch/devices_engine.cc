#include "torch/devices_engine.h"

#include "codec/cuda_engine.h"

namespace atomo::adapter {

std::shared_ptr<Engine> make_engine_on(
    int device, void* stream, std::optional<void*> second,
    std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate) {
  CudaEngineOptions options = {device, static_cast<cudaStream_t>(stream), std::move(allocate)};
  if (second) options.second_stream = static_cast<cudaStream_t>(*second);
  return make_cuda_engine(std::move(options));
}

bool is_stream_capturing(void* stream) { return is_capturing(static_cast<cudaStream_t>(stream)); }

}  // namespace atomo::adapter
