#include <bit>

#include "codec/cuda/launch.h"
#include "kernels/cuda/quantise.h"

namespace atomo::cuda {
namespace {

class QuantisedPart final : public Part {
 public:
  QuantisedPart(const std::vector<Placed<QuantisedLayout>>& pieces, Workspace& space)
      : stream_(space.stream()) {
    int64_t words = 0;
    for (const auto& [site, layout] : pieces) words += peaks(site) + 2 * measured_blocks(layout);
    counters_ = Counters(space, words);
    std::vector<QuantisedJob> jobs;
    jobs.reserve(pieces.size());
    for (const auto& [site, layout] : pieces) {
      jobs.push_back({site, layout, layout.codes_offset(), span_of(layout),
                      counters_.take(peaks(site)), counters_.take(measured_blocks(layout)),
                      counters_.take(measured_blocks(layout))});
    }

    const Planner planner(space, jobs);
    const auto tiles_where = [&](const auto& wanted) {
      return planner.grid(
          kTile, [&](const QuantisedJob& job) { return wanted(job) ? job.site.entries : 0; });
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
    scales_ = planner.grid(kBlockThreads,
                           [](const QuantisedJob& job) { return measured_blocks(job.layout); });
  }

  // With the default block, and no float64, only the last of these is launched.
  void encode(const Encoding& call) const override {
    counters_.clear(stream_);
    launch<FindPeaks<QuantisedJob>>(stream_, wide_tiles_, call);
    launch<MeasureBlocks<false>>(stream_, maximum_tiles_, call);
    launch<MeasureBlocks<true>>(stream_, term_tiles_, call);
    launch<WriteScales>(stream_, scales_, call);
    launch<Quantise>(stream_, tiles_, call);
  }

  void decode(const Decoding& call) const override {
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
  static int64_t peaks(const Site& site) { return site.dtype == DType::kFloat64 ? 1 : 0; }

  cudaStream_t stream_;
  Counters counters_;
  Grid<QuantisedJob> tiles_;
  Grid<QuantisedJob> quad_tiles_;
  Grid<QuantisedJob> ragged_tiles_;
  Grid<QuantisedJob> wide_tiles_;
  Grid<QuantisedJob> maximum_tiles_;
  Grid<QuantisedJob> term_tiles_;
  Grid<QuantisedJob> scales_;
};

}  // namespace

std::unique_ptr<Part> make_part(const std::vector<Placed<QuantisedLayout>>& pieces,
                                Workspace& space) {
  return std::make_unique<QuantisedPart>(pieces, space);
}

}  // namespace atomo::cuda
