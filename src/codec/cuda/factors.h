#pragma once

#include "codec/cuda/launcher.h"
#include "methods/spectral/layout.h"

namespace atomo::cuda {

/// `spectral` and `lowrank` share this decoder of outer products.
class FactorLauncher : public Launcher {
 public:
  FactorLauncher(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space);

  void decode(const DecodeArgs& call) const final;

 protected:
  cudaStream_t stream_;

 private:
  Grid<Placed<SpectralLayout>> bands_;
};

}  // namespace atomo::cuda
