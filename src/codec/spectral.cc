// `spectral`: singular triplets as atoms. The encoders are in spectral_routes.h.
#include <algorithm>

#include "codec/lossy_coder.h"
#include "codec/spectral_routes.h"
#include "kernels/cpu/matrix.h"

namespace atomo {
namespace {

class SpectralCoder final : public LossyCoder {
 public:
  SpectralCoder(const Piece& piece, const SpectralLayout& layout)
      : LossyCoder(piece), layout_(layout) {}

  size_t capacity() const override {
    const bool has_rows = layout_.route == SpectralRoute::kSubspace;
    return size_with({.atoms = static_cast<uint32_t>(layout_.basis),
                      .rows = static_cast<uint32_t>(has_rows ? layout_.rows : 0)});
  }

  size_t encode(const std::byte* data, const Dice& dice, std::byte* payload,
                Team& team) const override {
    const auto route =
        layout_.route == SpectralRoute::kSubspace ? encode_with_subspace : encode_with_full_basis;
    Source source(piece(), data);
    const SpectralJob job = {layout_, source, dice, team,
                             reinterpret_cast<float*>(payload + sizeof(PieceHeader))};
    std::optional<PieceHeader> found = route(job);
    if (!found && source.normalise(0, team) > 0) found = route(job).value();
    const PieceHeader header = found.value_or(source.header());
    return seal(payload, header, sizeof(header) + layout_.used_words(header) * sizeof(float),
                size_with(header));
  }

  size_t measure(const std::byte* payload) const override { return size_with(header_of(payload)); }

 private:
  static constexpr int64_t kTileFloats = 2048;
  // A tile takes whole rows in multiples of this, which the kernel's register tiles divide.
  static constexpr int64_t kTileRows = 12;

  size_t size_with(const PieceHeader& header) const {
    return layout_.fixed_size() ? layout_.num_bytes()
                                : SpectralLayout::bytes_for(layout_.used_words(header));
  }
  static const float* body_of(const std::byte* payload) {
    return reinterpret_cast<const float*>(payload + sizeof(PieceHeader));
  }
  std::span<const uint32_t> row_indices(const std::byte* payload) const {
    const PieceHeader& header = header_of(payload);
    return {reinterpret_cast<const uint32_t*>(body_of(payload) + layout_.row_indices(header)),
            header.rows};
  }

  int64_t tile_entries() const override {
    const int64_t rows = round_up(ceil_div(kTileFloats, layout_.columns), kTileRows);
    return std::min({rows * layout_.columns, piece().entries, 4 * kTaskEntries});
  }

  // Only a matrix with very long rows has tiles that start or end within a row.
  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& arena) const override {
    auto* scratch = arena.take<float>(tile_entries() + cpu::kRowAlignment);
    for (int64_t done = 0; done < range.count;) {
      const int64_t row = (range.first + done) / layout_.columns;
      const int64_t column = (range.first + done) % layout_.columns;
      const int64_t width = std::min(layout_.columns - column, range.count - done);
      const int64_t height = width == layout_.columns ? (range.count - done) / width : 1;
      expand(payload, {row, height}, {column, width}, scratch);
      cpu::matrix_kernels().add_scaled(weight, scratch, height * width, sum + done);
      done += height * width;
    }
  }

  void expand(const std::byte* payload, Range rows, Range columns, float* out) const {
    const PieceHeader& header = header_of(payload);
    const float* body = body_of(payload);
    const int64_t stride = layout_.triplet_floats();
    if (header.atoms == 0) {
      std::fill_n(out, rows.count * columns.count, 0.0F);
    } else {
      cpu::matrix_kernels().outer_products(
          {rows.count, columns.count, header.atoms}, {body + rows.first, 1, stride},
          {body + layout_.right_factor(0) + columns.first, stride}, out);
    }
    const std::span<const uint32_t> indices = row_indices(payload);
    auto index = std::lower_bound(indices.begin(), indices.end(), rows.first);
    for (; index != indices.end() && *index < rows.first + rows.count; ++index) {
      const int64_t slot = index - indices.begin();
      const auto* codes = reinterpret_cast<const uint8_t*>(body + layout_.row_codes(header, slot));
      cpu::quantise_kernels().narrow.add(layout_.row_quantiser(), columns, codes + columns.first,
                                         body + layout_.row_scales(header) + slot, 1,
                                         out + (*index - rows.first) * columns.count);
    }
  }

  size_t validate_body(std::span<const std::byte> bytes) const override {
    const PieceHeader& header = header_of(bytes.data());
    if (header.atoms > layout_.short_side() || header.rows > layout_.rows ||
        SpectralLayout::bytes_for(layout_.used_words(header)) > size_with(header)) {
      refuse("bad payload: ", header.atoms, " triplets and ", header.rows, " rows do not fit a ",
             layout_.rows, " x ", layout_.columns, " matrix with ", layout_.slots, " slots");
    }
    require_bytes(bytes, size_with(header));
    int64_t least = 0;
    for (const uint32_t index : row_indices(bytes.data())) {
      if (index < least || index >= layout_.rows) {
        refuse("bad payload: it holds row ", index, " where ", least, " to ", layout_.rows - 1,
               " are valid");
      }
      least = index + 1;
    }
    return size_with(header);
  }

  SpectralLayout layout_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const SpectralLayout& layout) {
  return std::make_unique<SpectralCoder>(piece, layout);
}

}  // namespace atomo
