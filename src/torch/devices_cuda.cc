#include <ATen/ops/empty.h>
#include <c10/core/StreamGuard.h>
#include <c10/util/Exception.h>

#include "core/text.h"
#include "torch/devices.h"
#include "torch/devices_engine.h"

// From PyTorch's stable C interface. Its header declares this only under USE_CUDA, which in the
// other headers of this unit would call for a CUDA toolkit, as c10::cuda::CUDAStream does.
extern "C" C10_IMPORT int32_t aoti_torch_get_current_cuda_stream(int32_t device_index,
                                                                 void** stream);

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
  void* handle = nullptr;
  const c10::StreamGuard guard(stream);
  TORCH_CHECK(aoti_torch_get_current_cuda_stream(stream.device_index(), &handle) == 0,
              "PyTorch gave no CUDA stream for ", stream);
  return make_engine_on(stream.device_index(), handle, allocate);
}

}  // namespace atomo::adapter
