#include "codec/cuda/factors.h"

#include "codec/cuda/launch.h"
#include "kernels/cuda/outer_products.h"

namespace atomo::cuda {

FactorLauncher::FactorLauncher(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space)
    : stream_(space.stream()),
      bands_(
          GridBuilder(space, pieces).grid(kBlockThreads, [](const Placed<SpectralLayout>& piece) {
            return DecodeTriplets::threads(piece.layout);
          })) {}

void FactorLauncher::decode(const DecodeArgs& call) const {
  launch<DecodeTriplets>(stream_, bands_, call);
}

}  // namespace atomo::cuda
