#include "core/text.h"
#include "torch/devices.h"

namespace atomo::adapter {

bool built_with_cuda() { return false; }

void require_supported_device(c10::Device device) {
  if (device.is_cuda()) {
    refuse(
        "a tensor is on device ", device,
        ", but this build of Atomo has no CUDA path. Install a CUDA toolkit of the major version "
        "that torch.version.cuda names, put its nvcc on PATH, and in Atomo's source folder run: "
        "pip install --no-build-isolation --no-deps --force-reinstall "
        "-Ccmake.define.ATOMO_CUDA=ON .");
  }
  if (!device.is_cpu())
    refuse("a tensor is on device ", device, "; the valid devices are cpu and cuda");
}

std::shared_ptr<Engine> make_device_engine(c10::Stream stream) {
  require_supported_device(stream.device());
  refuse("the host needs no device engine");
}

}  // namespace atomo::adapter
