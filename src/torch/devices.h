// Devices, streams and memory. CMake picks devices_cuda.cc or devices_cpu.cc to define the
// functions that depend on whether the build has CUDA.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <memory>
#include <optional>

#include "core/engine.h"

namespace atomo::adapter {

bool built_with_cuda();

/// Throws InvalidArgument, saying what to do, for a device that this build cannot code on.
void require_supported_device(c10::Device device);

/// Returns whether the device's current stream is recording a CUDA graph.
bool is_capturing(c10::Device device);

/// The engine takes memory from PyTorch's caching allocator, for the current stream. So that must
/// be the engine's stream in use whenever it is called.
std::shared_ptr<Engine> make_device_engine(c10::Stream stream,
                                           std::optional<c10::Stream> second = std::nullopt);

inline c10::Stream current_stream(c10::Device device) {
  return c10::impl::VirtualGuardImpl(device.type()).getStream(device);
}

/// At high priority, the short coding kernels slip in between those of the backward pass.
inline c10::Stream side_stream(c10::Device device) {
  return c10::impl::VirtualGuardImpl(device.type())
      .getStreamFromGlobalPool(device, /*isHighPriority=*/true);
}

/// Waits for the stream, unless the device has failed or the driver has gone.
inline void finish_quietly(c10::Stream stream) noexcept {
  try {
    stream.synchronize();
  } catch (const std::exception&) {
    // Nothing runs there any more.
  }
}

/// Returns a pointer to the tensor's bytes that keeps the tensor alive.
inline std::shared_ptr<std::byte> own_bytes(at::Tensor tensor) {
  const auto owner = std::make_shared<at::Tensor>(std::move(tensor));
  return {owner, static_cast<std::byte*>(owner->data_ptr())};
}

}  // namespace atomo::adapter
