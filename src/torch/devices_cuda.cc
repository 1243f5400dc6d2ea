#include <ATen/ops/empty.h>
#include <c10/core/StreamGuard.h>
#include <c10/cuda/CUDAStream.h>

#include "codec/cuda_engine.h"
#include "core/text.h"
#include "torch/devices.h"

namespace atomo::adapter {

bool built_with_cuda() { return true; }

void require_supported_device(c10::Device device) {
  if (!device.is_cpu() && !device.is_cuda()) {
    refuse("a tensor is on device ", device, "; the valid devices are cpu and cuda");
  }
}

std::shared_ptr<Engine> make_device_engine(c10::Stream stream) {
  // The allocator hands a freed block only to the stream that it was taken on, so releasing one
  // with work still queued there is safe.
  const auto allocate = [stream](size_t num_bytes) {
    const c10::StreamGuard guard(stream);
    const auto owner = std::make_shared<at::Tensor>(at::empty(
        {static_cast<int64_t>(num_bytes)}, at::TensorOptions(at::kByte).device(stream.device())));
    return std::shared_ptr<std::byte>(owner, static_cast<std::byte*>(owner->data_ptr()));
  };
  return make_cuda_engine(
      {stream.device_index(), c10::cuda::CUDAStream(stream).stream(), allocate});
}

}  // namespace atomo::adapter
