#include <algorithm>

#include "codec/lossy_coder.h"
#include "kernels/cpu/bitpack.h"
#include "methods/tight/cpu_kernels/lines.h"
#include "methods/tight/cpu_kernels/products.h"
#include "methods/tight/method.h"
#include "methods/tight/search.h"

namespace atomo {
namespace {

constexpr int64_t kBand = TightLayout::kBand;
// The extra cache line spreads the rows over the cache's sets.
constexpr int64_t kStride = kBand + cpu::kRowAlignment;

// This holds up to a band of a payload's rows, or of its columns, as floats.
class OpenLines {
 public:
  OpenLines(const TightLayout& layout, const std::byte* payload, bool of_rows, Arena& arena)
      : layout_(layout),
        payload_(payload),
        is_long_(of_rows != layout.is_wide()),
        size_words_(reinterpret_cast<const uint32_t*>(
            payload + (of_rows ? TightLayout::row_sizes() : layout.column_sizes()))),
        levels_{arena.take<float>(layout.rank * kStride), kStride} {}

  void open(Range lines) {
    const cpu::LineKernels& kernels = cpu::line_kernels();
    alignas(64) uint8_t codes[kBand];
    const std::byte* gains = payload_ + layout_.gains(is_long_ ? lines.first / kBand : 0);
    for (int k = 0; k < layout_.rank; ++k) {
      const size_t offset = is_long_ ? layout_.long_codes(k) : layout_.short_codes(k);
      cpu::unpack(payload_ + offset + layout_.code_bytes(lines.first),
                  round_up<int64_t>(lines.count, 8), layout_.bits, codes);
      const float gain = is_long_ ? std::to_integer<uint8_t>(gains[k]) : 1.0F;
      kernels.expand(codes, lines.count, layout_.levels(), gain, levels_[k]);
      std::fill(levels_[k] + lines.count, levels_[k] + round_up(lines.count, cpu::kRowAlignment),
                0.0F);
    }
    for (int64_t i = 0; i < lines.count; ++i) {
      const int64_t line = lines.first + i;
      sizes_[i] = LineSizes::size(size_words_[line / LineSizes::kInWord], static_cast<int>(line));
    }
  }

  /// Each row is an atom. On the long side, its levels are multiplied by its gain.
  cpu::Rows<const float> levels() const { return levels_; }
  const float* sizes() const { return sizes_; }

 private:
  const TightLayout& layout_;
  const std::byte* payload_;
  bool is_long_;
  const uint32_t* size_words_;
  cpu::Rows<float> levels_;
  float sizes_[kBand] = {};
};

class TightCoder final : public LossyCoder {
 public:
  TightCoder(const Piece& piece, const TightLayout& layout) : LossyCoder(piece), layout_(layout) {}

  // Gradients are nearly always within the safe range, so they are spared a pass to find the peak.
  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    PieceReader source(piece(), data);
    const auto search = [&] { return write_leading_atoms(layout_, source, rng, payload, pool); };
    const bool found = search() || (source.normalise(0, pool) > 0 && search());
    return seal(payload, source.header(), found ? layout_.used_bytes() : sizeof(PieceHeader),
                layout_.num_bytes());
  }

 private:
  int64_t tile_entries() const override { return std::min(kBand, layout_.rows) * layout_.columns; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& arena) const override {
    expand(payload, range, weight, false, sum, arena);
  }
  void start(const std::byte* payload, Range range, float weight, float* sum,
             Arena& arena) const override {
    expand(payload, range, weight, true, sum, arena);
  }

  // A tile goes square by square, so each lies in one band whichever side is the long one.
  void expand(const std::byte* payload, Range range, float weight, bool from_zero, float* sum,
              Arena& arena) const {
    const cpu::LineKernels& kernels = cpu::line_kernels();
    const auto* scales = reinterpret_cast<const float*>(payload + layout_.scales());
    const Range rows = {range.first / layout_.columns, range.count / layout_.columns};
    const cpu::Rows<float> products = {arena.take<float>(rows.count * kStride), kStride};
    OpenLines of_rows(layout_, payload, true, arena);
    OpenLines of_columns(layout_, payload, false, arena);
    of_rows.open(rows);
    for (int64_t left = 0; left < layout_.columns; left += kBand) {
      const int64_t count = std::min(kBand, layout_.columns - left);
      of_columns.open({left, count});
      cpu::multiply({rows.count, round_up(count, cpu::kRowAlignment), layout_.rank},
                    cpu::Strided::transposed(of_rows.levels()), of_columns.levels(), products,
                    cpu::Into::kOverwrite);
      const float scale = weight * scales[(layout_.is_wide() ? left : rows.first) / kBand];
      for (int64_t i = 0; i < rows.count; ++i) {
        kernels.add_terms(products[i], count, scale, of_rows.sizes()[i], of_columns.sizes(),
                          from_zero, sum + i * layout_.columns + left);
      }
    }
  }

  TightLayout layout_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const TightLayout& layout) {
  return std::make_unique<TightCoder>(piece, layout);
}

}  // namespace atomo
