#pragma once

#include "core/engine.h"
#include "core/thread_pool.h"

namespace atomo::cuda {

/// For a batch with pieces whose size depends on their entries: Elias coding, and independent
/// draws. The host has to learn those sizes anyway, so it codes these pieces, and waits for the
/// device in every call. The other pieces stay on the device, in a batch of their own.
std::unique_ptr<Batch> make_host_batch(Engine& engine, ThreadPool& pool, std::vector<Piece> pieces);

}  // namespace atomo::cuda
