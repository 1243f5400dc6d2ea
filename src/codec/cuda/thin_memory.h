// These functions give thin matrices and their products room in a workspace.
#pragma once

#include "codec/cuda/launcher.h"
#include "kernels/cuda/thin_product.h"

namespace atomo::cuda {

inline ThinMatrix take_thin(Workspace& space, int64_t length, int64_t vectors) {
  ThinMatrix matrix = {nullptr, static_cast<int>(length),
                       static_cast<int>(ceil_div<int64_t>(vectors, 4))};
  matrix.quads = space.take<Quad<float>>(matrix.size());
  return matrix;
}

inline Whitening take_whitening(Workspace& space, ThinMatrix y) {
  return {y, space.take<double>(y.overlap_count()), space.take<double>(Whitening::weight_count(y))};
}

/// The sums of products that run one after another share their memory.
inline void take_sums(Workspace& space, std::initializer_list<SpanSums*> products) {
  int64_t size = 0;
  for (const SpanSums* sums : products) size = larger(size, sums->size());
  auto* quads = space.take<Quad<float>>(size);
  for (SpanSums* sums : products) sums->first.quads = quads;
}

}  // namespace atomo::cuda
