// Puts the CUDA engine behind plain types. It is compiled ahead, with the codec, so that compiling
// the adapter takes no CUDA toolkit: torch's own CUDA packages lack some of the headers.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/engine.h"

namespace atomo::adapter {

// Each stream is a cudaStream_t.
std::shared_ptr<Engine> make_engine_on(
    int device, void* stream, std::optional<void*> second,
    std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate);
bool is_stream_capturing(void* stream);

}  // namespace atomo::adapter
