#pragma once

#include "codec/cuda/part.h"

namespace atomo::cuda {

/// What `spectral` and `lowrank` share: the decoding of outer products.
class FactorPart : public Part {
 public:
  FactorPart(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space);

  void decode(const Decoding& call) const final;

 protected:
  cudaStream_t stream_;

 private:
  Grid<Placed<SpectralLayout>> bands_;
};

}  // namespace atomo::cuda
