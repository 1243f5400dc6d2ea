#include "core/text.h"
#include "torch/devices.h"

// Where the wheel has a CUDA path that does not suit this torch, kit.py defines this to say why.
#ifndef ATOMO_CUDA_OBSTACLE
#define ATOMO_CUDA_OBSTACLE                                                                 \
  "this build of Atomo has no CUDA path. Install a CUDA toolkit of the major version that " \
  "torch.version.cuda names, put its nvcc on PATH, and in Atomo's source folder run: "      \
  "ATOMO_CUDA=ON pip install --force-reinstall --no-deps --no-cache-dir ."
#endif

namespace atomo::adapter {

bool built_with_cuda() { return false; }

void require_supported_device(c10::Device device) {
  if (device.is_cuda()) refuse("a tensor is on device ", device, ", but ", ATOMO_CUDA_OBSTACLE);
  if (!device.is_cpu())
    refuse("a tensor is on device ", device, "; the valid devices are cpu and cuda");
}

bool is_capturing(c10::Device /*device*/) { return false; }

std::shared_ptr<Engine> make_device_engine(c10::Stream stream,
                                           std::optional<c10::Stream> /*second*/) {
  require_supported_device(stream.device());
  refuse("the host needs no device engine");
}

}  // namespace atomo::adapter
