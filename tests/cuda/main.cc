// Runs the codecs' suite on the CUDA engine, with whichever runtime is linked: CUDA's or the shim.
#include <gtest/gtest.h>

#include <cstdio>

#include "codec/cuda/status.h"
#include "codec/cuda_engine.h"
#include "support/engine.h"

namespace atomo::test {

// The last device, which is not the current one where there are several, and a stream that nothing
// is ordered with.
std::shared_ptr<Engine> make_test_engine() {
  static const CudaEngineOptions kOptions = [] {
    CudaEngineOptions options;
    cuda::check(cudaGetDeviceCount(&options.device), "cudaGetDeviceCount");
    const cuda::DeviceGuard guard(--options.device);
    cuda::check(cudaStreamCreateWithFlags(&options.stream, cudaStreamNonBlocking),
                "cudaStreamCreateWithFlags");
    return options;
  }();
  return make_cuda_engine(kOptions);
}

EngineTraits test_engine_traits() { return {.trials = ATOMO_TRIALS, .float64 = true}; }

}  // namespace atomo::test

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  int devices = 0;
  if (const cudaError_t status = cudaGetDeviceCount(&devices); devices == 0) {
    std::printf("Skipped: there is no usable device (%s).\n", cudaGetErrorName(status));
    return 77;
  }
  return RUN_ALL_TESTS();
}
