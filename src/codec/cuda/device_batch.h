#pragma once

#include "codec/cuda/launcher.h"
#include "core/thread_pool.h"

namespace atomo::cuda {

/// Returns a batch that codes on `device`, which is current. Pieces that no kernel can code are
/// copied to the host, and coded there by `pool`.
std::unique_ptr<Batch> make_batch(std::vector<Piece> pieces, Engine& engine, ThreadPool& pool,
                                  int device, Workspace workspace);

/// Returns a batch in which the host codes the pieces that fail runs_on_device. It waits for the
/// device in every call. The other pieces stay on the device, in a batch of their own.
std::unique_ptr<Batch> make_host_batch(Engine& engine, ThreadPool& pool, std::vector<Piece> pieces);

}  // namespace atomo::cuda
