#pragma once

#include <typeinfo>

#include "codec/cuda/launcher.h"
#include "kernels/cuda/block.h"

namespace atomo::cuda {

/// Queues a kernel whose members are `grid` and then `arguments`, unless the grid is empty.
template <class Kernel, class Job, class... Arguments>
void launch(cudaStream_t stream, const Grid<Job>& grid, const Arguments&... arguments) {
  if (grid.blocks == 0) return;
  check(start(Kernel{{}, grid, arguments...}, grid.blocks, stream), typeid(Kernel).name());
}

}  // namespace atomo::cuda
