#include <bit>

#include "codec/cuda/launch.h"
#include "methods/quantised/cuda_kernels/quantise.h"
#include "methods/quantised/method.h"

namespace atomo::cuda {
namespace {

class QuantisedLauncher final : public Launcher {
 public:
  QuantisedLauncher(const std::vector<Placed<QuantisedLayout>>& pieces, Workspace& space)
      : stream_(space.stream()) {
    int64_t words = 0;
    for (const auto& [location, layout] : pieces)
      words += peaks(location) + 2 * measured_blocks(layout);
    counters_ = AtomicCounters(space, words);
    std::vector<QuantisedJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [location, layout] : pieces) {
      jobs.push_back({location, layout, layout.codes_offset(), span_of(layout),
                      counters_.take(peaks(location)), counters_.take(measured_blocks(layout)),
                      counters_.take(measured_blocks(layout))});
    }

    const GridBuilder grids(space, jobs);
    const auto tiles_where = [&](const auto& wanted) {
      return grids.grid(
          kTile, [&](const QuantisedJob& job) { return wanted(job) ? job.location.entries : 0; });
    };
    tiles_ = tiles_where([](const QuantisedJob& /*job*/) { return true; });
    quad_tiles_ =
        tiles_where([](const QuantisedJob& job) { return blocks_hold_quads(job.layout); });
    ragged_tiles_ =
        tiles_where([](const QuantisedJob& job) { return !blocks_hold_quads(job.layout); });
    wide_tiles_ = tiles_where([](const QuantisedJob& job) { return job.peak != nullptr; });
    maximum_tiles_ = tiles_where([](const QuantisedJob& job) { return job.span == 0; });
    term_tiles_ = tiles_where(
        [](const QuantisedJob& job) { return job.span == 0 && !job.layout.uses_max_norm(); });
    scales_ = grids.grid(kBlockThreads,
                         [](const QuantisedJob& job) { return measured_blocks(job.layout); });
  }

  // With the default block, and no float64, only the Quantise kernel is launched.
  void encode(const EncodeArgs& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<QuantisedJob>>(stream_, wide_tiles_, call);
    launch<MeasureBlocks<false>>(stream_, maximum_tiles_, call);
    launch<MeasureBlocks<true>>(stream_, term_tiles_, call);
    launch<WriteScales>(stream_, scales_, call);
    launch<Quantise>(stream_, tiles_, call);
  }

  void decode(const DecodeArgs& call) const override {
    launch<DecodeLevels<1>>(stream_, quad_tiles_, call);
    launch<DecodeLevels<4>>(stream_, ragged_tiles_, call);
  }

 private:
  static int span_of(const QuantisedLayout& layout) {
    auto span = static_cast<uint32_t>(layout.block);
    if (layout.blocks() == 1) span = std::bit_ceil(larger(span, 4U));
    return std::has_single_bit(span) && span >= 4 && span <= kTile ? static_cast<int>(span) : 0;
  }
  static int64_t measured_blocks(const QuantisedLayout& layout) {
    return span_of(layout) == 0 ? layout.blocks() : 0;
  }
  static int64_t peaks(const PieceLocation& location) {
    return location.dtype == DType::kFloat64 ? 1 : 0;
  }

  cudaStream_t stream_;
  AtomicCounters counters_;
  Grid<QuantisedJob> tiles_;
  Grid<QuantisedJob> quad_tiles_;
  Grid<QuantisedJob> ragged_tiles_;
  Grid<QuantisedJob> wide_tiles_;
  Grid<QuantisedJob> maximum_tiles_;
  Grid<QuantisedJob> term_tiles_;
  Grid<QuantisedJob> scales_;
};

}  // namespace

std::unique_ptr<Launcher> make_launcher(const std::vector<Placed<QuantisedLayout>>& pieces,
                                        Workspace& space) {
  return std::make_unique<QuantisedLauncher>(pieces, space);
}

}  // namespace atomo::cuda
