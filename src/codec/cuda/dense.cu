#include "codec/cuda/launch.h"
#include "kernels/cuda/dense.h"

namespace atomo::cuda {
namespace {

class DensePart final : public Part {
 public:
  DensePart(const std::vector<Placed<DenseLayout>>& pieces, Workspace& space)
      : stream_(space.stream()) {
    std::vector<Site> sites;
    sites.reserve(pieces.size());
    for (const auto& piece : pieces) sites.push_back(piece.site);
    tiles_ = Planner(space, sites).grid(kTile, [](const Site& site) { return site.entries; });
  }

  void encode(const Encoding& call) const override { launch<EncodeDense>(stream_, tiles_, call); }
  void decode(const Decoding& call) const override { launch<DecodeDense>(stream_, tiles_, call); }

 private:
  cudaStream_t stream_;
  Grid<Site> tiles_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<DenseLayout>>& pieces, Workspace& space) {
  return std::make_unique<DensePart>(pieces, space);
}

}  // namespace atomo::cuda
