#pragma once

#include "codec/cuda/launcher.h"
#include "methods/spectral/layout.h"

namespace atomo::cuda {

struct FactorJob;

/// `spectral` and `lowrank` share this decoder of outer products.
class FactorLauncher : public Launcher {
 public:
  FactorLauncher(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space);

  void decode(const DecodeArgs& call) const final;
  bool can_subtract() const final { return true; }
  void subtract(const DecodeArgs& call, uint64_t* overflow) const final;

 protected:
  cudaStream_t stream_;

 private:
  /// These cover the pieces of one dtype that a kernel for their shape suits.
  struct TypedGrids {
    Grid<FactorJob> tiles;
    Grid<FactorJob> strips;
  };

  template <class Output>
  void launch_typed(const TypedGrids& grids, const DecodeArgs& call, const Output& output) const;

  TypedGrids of_float32_;
  TypedGrids of_float16_;
  TypedGrids of_bfloat16_;
  Grid<FactorJob> bands_;  ///< This covers all other pieces.
};

}  // namespace atomo::cuda
