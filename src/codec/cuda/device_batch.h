#pragma once

#include "codec/cuda/launcher.h"
#include "core/thread_pool.h"

namespace atomo::cuda {

/// Returns a batch that codes on `device`, which is current. Pieces that no kernel can code are
/// copied to the host, and coded there by `pool`.
std::unique_ptr<Batch> make_batch(std::vector<Piece> pieces, Engine& engine, ThreadPool& pool,
                                  int device, Workspace workspace);

}  // namespace atomo::cuda
