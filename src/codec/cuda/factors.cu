#include "codec/cuda/factors.h"

#include "codec/cuda/launch.h"
#include "kernels/cuda/outer_products.h"

namespace atomo::cuda {
namespace {

enum class Cover { kTiles, kStrips, kBands };

Cover cover_of(const FactorJob& job) {
  if (job.location.dtype == DType::kFloat64) return Cover::kBands;
  if (Strips::suit(job)) return Cover::kStrips;
  return Tiles::suit(job) ? Cover::kTiles : Cover::kBands;
}

}  // namespace

FactorLauncher::FactorLauncher(const std::vector<Placed<SpectralLayout>>& pieces, Workspace& space)
    : stream_(space.stream()) {
  std::vector<FactorJob> jobs;
  jobs.reserve(pieces.size());
  for (const auto& piece : pieces) jobs.push_back(FactorJob::of(piece));
  const GridBuilder grids(space, jobs);
  const auto typed_grids = [&](DType dtype) {
    const auto grid = [&](Cover cover, const auto& blocks) {
      return grids.grid(1, [&](const FactorJob& job) {
        return job.location.dtype == dtype && cover_of(job) == cover ? blocks(job) : 0;
      });
    };
    return TypedGrids{grid(Cover::kTiles, Tiles::blocks), grid(Cover::kStrips, Strips::blocks)};
  };
  of_float32_ = typed_grids(DType::kFloat32);
  of_float16_ = typed_grids(DType::kFloat16);
  of_bfloat16_ = typed_grids(DType::kBFloat16);
  bands_ = grids.grid(1, [](const FactorJob& job) {
    return cover_of(job) == Cover::kBands ? Bands::blocks(job) : 0;
  });
}

template <class Output>
void FactorLauncher::launch_typed(const TypedGrids& grids, const DecodeArgs& call,
                                  const Output& output) const {
  launch<DecodeTiles<Output>>(stream_, grids.tiles, call, output);
  launch<DecodeStrips<Output>>(stream_, grids.strips, call, output);
}

void FactorLauncher::decode(const DecodeArgs& call) const {
  launch_typed(of_float32_, call, Overwrite<float>());
  launch_typed(of_float16_, call, Overwrite<Half>());
  launch_typed(of_bfloat16_, call, Overwrite<BFloat>());
  launch<DecodeBands<Overwrite<>>>(stream_, bands_, call, Overwrite<>());
}

void FactorLauncher::subtract(const DecodeArgs& call, uint64_t* overflow) const {
  launch_typed(of_float32_, call, Subtract{overflow});
  launch<DecodeBands<Subtract>>(stream_, bands_, call, Subtract{overflow});
}

}  // namespace atomo::cuda
