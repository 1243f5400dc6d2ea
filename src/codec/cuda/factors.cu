#include "codec/cuda/factors.h"

#include "codec/cuda/launch.h"
#include "kernels/cuda/spectral/decode.h"

namespace atomo::cuda {

FactorPart::FactorPart(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space)
    : stream_(space.stream()),
      bands_(Planner(space, pieces).grid(kBlockThreads, [](const Placed<SpectralLayout>& piece) {
        return DecodeTriplets::threads(piece.layout);
      })) {}

void FactorPart::decode(const Decoding& call) const {
  launch<DecodeTriplets>(stream_, bands_, call);
}

}  // namespace atomo::cuda
