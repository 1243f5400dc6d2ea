// What depends on whether the build has CUDA. CMake picks devices_cuda.cc or devices_cpu.cc.
#pragma once

#include <c10/core/Device.h>
#include <c10/core/Stream.h>

#include <memory>

#include "core/engine.h"

namespace atomo::adapter {

bool built_with_cuda();

/// Throws InvalidArgument, saying what to do, for a device that this build cannot code on.
void require_supported_device(c10::Device device);

/// On memory from PyTorch's caching allocator.
std::shared_ptr<Engine> make_device_engine(c10::Stream stream);

}  // namespace atomo::adapter
