#pragma once

#include "kernels/cuda/job.h"
#include "methods/hadamard/layout.h"
#include "methods/hadamard/normal_levels.h"

namespace atomo::cuda {

struct HadamardJob {
  PieceLocation location;
  HadamardLayout layout;
  const NormalLevels* levels;
  /// These are the layout's offsets of its first codes and sizes, which take long to work out.
  uint32_t codes_offset;
  uint32_t sizes_offset;
  /// The kernels of whole_tiles.h take this many tiles, and those of rotation.h the ones after.
  int whole_tiles;

  ATOMO_HD uint32_t codes_of(int block) const {
    return codes_offset + block * layout.bits * (HadamardLayout::kBlock / 8);
  }
  ATOMO_HD uint32_t sizes_of(int block) const { return sizes_offset + block * layout.size_bytes; }
};

}  // namespace atomo::cuda
