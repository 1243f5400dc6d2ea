#pragma once

#include "core/engine.h"
#include "core/thread_pool.h"

namespace atomo::cuda {

/// Returns a batch in which the host codes the pieces that fail runs_on_device. It waits for the
/// device in every call. The other pieces stay on the device, in a batch of their own.
std::unique_ptr<Batch> make_host_batch(Engine& engine, ThreadPool& pool, std::vector<Piece> pieces);

}  // namespace atomo::cuda
