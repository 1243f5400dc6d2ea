#include "codec/cuda/launch.h"
#include "methods/dense/cuda_kernels/dense.h"
#include "methods/dense/method.h"

namespace atomo::cuda {
namespace {

class DenseLauncher final : public Launcher {
 public:
  DenseLauncher(const std::vector<Placed<DenseLayout>>& pieces, Workspace& space)
      : stream_(space.stream()) {
    std::vector<PieceLocation> locations;
    locations.reserve(pieces.size());
    for (const auto& piece : pieces) locations.push_back(piece.location);
    tiles_ = GridBuilder(space, locations).grid(kTile, [](const PieceLocation& location) {
      return location.entries;
    });
  }

  void encode(const EncodeArgs& call) const override { launch<EncodeDense>(stream_, tiles_, call); }
  void decode(const DecodeArgs& call) const override { launch<DecodeDense>(stream_, tiles_, call); }

 private:
  cudaStream_t stream_;
  Grid<PieceLocation> tiles_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<DenseLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<DenseLauncher>(pieces, space);
}

}  // namespace atomo::cuda
