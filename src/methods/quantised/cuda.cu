#include <bit>
#include <tuple>

#include "codec/cuda/launch.h"
#include "methods/quantised/cuda_kernels/quantise.h"
#include "methods/quantised/cuda_kernels/whole_blocks.h"
#include "methods/quantised/method.h"

namespace atomo::cuda {
namespace {

// This launches the kernels of whole_blocks.h for one type and width.
template <class T, DType kDType, int kBits>
struct WholeBlockGrid {
  static bool takes(const PieceLocation& location, const QuantisedLayout& layout) {
    return location.dtype == kDType && WarpBlocks<kBits>::fits(layout);
  }

  void encode(cudaStream_t stream, const EncodeArgs& call) const {
    launch<EncodeBlocks<T, kBits>>(stream, tiles, call);
  }
  void decode(cudaStream_t stream, const DecodeArgs& call) const {
    launch<DecodeBlocks<T, kBits>>(stream, tiles, call);
  }
  void recode(cudaStream_t stream, const DecodeArgs& decoding, const EncodeArgs& encoding) const {
    launch<RecodeBlocks<T, kBits>>(stream, tiles, decoding, encoding);
  }

  Grid<QuantisedJob> tiles;
};

template <int... kBits>
using WholeBlockGrids = std::tuple<WholeBlockGrid<float, DType::kFloat32, kBits>...,
                                   WholeBlockGrid<Half, DType::kFloat16, kBits>...,
                                   WholeBlockGrid<BFloat, DType::kBFloat16, kBits>...>;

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
                      in_whole_blocks(location, layout), counters_.take(peaks(location)),
                      counters_.take(measured_blocks(layout)),
                      counters_.take(measured_blocks(layout))});
    }

    const GridBuilder grids(space, jobs);
    const auto build = [&](auto& own) {
      own.tiles = grids.grid(kTile, [&](const QuantisedJob& job) {
        return own.takes(job.location, job.layout) ? job.in_whole_blocks : 0;
      });
      has_whole_blocks_ |= own.tiles.blocks > 0;
    };
    std::apply([&](auto&... own) { (build(own), ...); }, whole_blocks_);
    const auto tiles_where = [&](const auto& wanted) {
      return grids.grid(kTile, [&](const QuantisedJob& job) {
        return wanted(job) ? job.location.entries - job.in_whole_blocks : 0;
      });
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

  void encode(const EncodeArgs& call) const override {
    std::apply([&](const auto&... own) { (own.encode(stream_, call), ...); }, whole_blocks_);
    encode_remainder(call);
  }

  void decode(const DecodeArgs& call) const override {
    std::apply([&](const auto&... own) { (own.decode(stream_, call), ...); }, whole_blocks_);
    decode_remainder(call);
  }

  void recode(const DecodeArgs& decoding, const EncodeArgs& encoding) const override {
    std::apply([&](const auto&... own) { (own.recode(stream_, decoding, encoding), ...); },
               whole_blocks_);
    decode_remainder(decoding);
    encode_remainder(encoding);
  }

  bool fuses_recoding() const override { return has_whole_blocks_; }

 private:
  // With the default block, and no float64, at most the Quantise kernel is launched.
  void encode_remainder(const EncodeArgs& call) const {
    counters_.clear(stream_);
    launch<FindPeaks<QuantisedJob>>(stream_, wide_tiles_, call);
    launch<MeasureBlocks<false>>(stream_, maximum_tiles_, call);
    launch<MeasureBlocks<true>>(stream_, term_tiles_, call);
    launch<WriteScales>(stream_, scales_, call);
    launch<Quantise>(stream_, tiles_, call);
  }

  void decode_remainder(const DecodeArgs& call) const {
    launch<DecodeLevels<1>>(stream_, quad_tiles_, call);
    launch<DecodeLevels<4>>(stream_, ragged_tiles_, call);
  }

  // A piece that ends within a block leaves its last tile to the general kernels.
  int in_whole_blocks(const PieceLocation& location, const QuantisedLayout& layout) const {
    const bool taken = std::apply(
        [&](const auto&... own) { return (own.takes(location, layout) || ...); }, whole_blocks_);
    if (!taken) return 0;
    return location.entries % layout.block == 0 ? location.entries
                                                : location.entries / kTile * kTile;
  }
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
  WholeBlockGrids<2, 4, 8> whole_blocks_;
  bool has_whole_blocks_ = false;
  // The grids below cover the remainder.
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
