#include <ATen/ops/empty.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/StreamGuard.h>
#include <c10/util/Exception.h>

#include "core/text.h"
#include "torch/devices.h"
#include "torch/devices_engine.h"

// This is from PyTorch's stable C interface. Its header declares this only under USE_CUDA, which in
// the other headers of this unit would call for a CUDA toolkit, as c10::cuda::CUDAStream does.
extern "C" C10_IMPORT int32_t aoti_torch_get_current_cuda_stream(int32_t device_index,
                                                                 void** stream);

namespace atomo::adapter {

namespace {

// Returns the cudaStream_t.
void* handle_of(c10::Stream stream) {
  void* handle = nullptr;
  const c10::StreamGuard guard(stream);
  TORCH_CHECK(aoti_torch_get_current_cuda_stream(stream.device_index(), &handle) == 0,
              "PyTorch gave no CUDA stream for ", stream);
  return handle;
}

}  // namespace

bool built_with_cuda() { return true; }

void require_supported_device(c10::Device device) {
  if (!device.is_cpu() && !device.is_cuda()) {
    refuse("a tensor is on device ", device, "; the valid devices are cpu and cuda");
  }
}

bool is_capturing(c10::Device device) {
  if (!device.is_cuda()) return false;
  const c10::DeviceGuard guard(device);  // The default stream is the current device's.
  return is_stream_capturing(handle_of(current_stream(device)));
}

std::shared_ptr<Engine> make_device_engine(c10::Stream stream, std::optional<c10::Stream> second) {
  // The allocator hands a freed block only to the stream that it was taken on, so releasing one
  // with work still queued there is safe.
  const auto allocate = [device = stream.device()](size_t num_bytes) {
    return own_bytes(
        at::empty({static_cast<int64_t>(num_bytes)}, at::TensorOptions(at::kByte).device(device)));
  };
  return make_engine_on(stream.device_index(), handle_of(stream),
                        second ? std::optional(handle_of(*second)) : std::nullopt, allocate);
}

}  // namespace atomo::adapter
