#pragma once

#include <functional>
#include <memory>

#include "core/engine.h"
#include "transport/transport.h"

namespace atomo {

/// Returns a transport that moves the engine's memory over `host`, which can reach only the host's.
/// Payloads pass through memory from `allocate_pinned`. Its calls block the calling thread until
/// the engine's stream has come to them, so they belong on a worker.
std::shared_ptr<Transport> make_staged_transport(
    std::shared_ptr<Transport> host, std::shared_ptr<Engine> engine,
    std::function<std::shared_ptr<std::byte>(size_t num_bytes)> allocate_pinned);

}  // namespace atomo
