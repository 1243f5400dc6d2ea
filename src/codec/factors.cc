#include "codec/factors.h"

#include <algorithm>
#include <functional>

#include "codec/piece_reader.h"
#include "kernels/cpu/bitpack.h"
#include "kernels/cpu/matrix.h"
#include "kernels/cpu/random.h"
#include "kernels/cpu/thin.h"

namespace atomo {
namespace {

// A factor's codes pass through the stack in chunks of this many.
constexpr int64_t kChunk = 1024;

const float* words_of(const std::byte* payload) {
  return reinterpret_cast<const float*>(payload + sizeof(PieceHeader));
}

// Multiplies `count` factors, which each hold `range`, by the LineSizes in `words`.
void scale_lines(cpu::Rows<float> factors, int64_t count, const float* words, Range range,
                 Arena& arena) {
  auto* sizes = arena.take<float>(range.count);
  for (int64_t i = 0; i < range.count; ++i) {
    const int64_t line = range.first + i;
    sizes[i] = LineSizes::size(bit_cast<uint32_t>(words[line / LineSizes::kInWord]),
                               static_cast<int>(line));
  }
  for (int64_t k = 0; k < count; ++k) {
    std::transform(sizes, sizes + range.count, factors[k], factors[k], std::multiplies());
  }
}

// Returns a range of one factor of each atom, as floats. `first` points at the first atom's factor,
// and `sizes` at the LineSizes if there are any.
cpu::Rows<const float> open_factors(const FactorLayout& layout, cpu::Rows<const float> first,
                                    int64_t atoms, int64_t room, Range range, Arena& arena,
                                    const float* sizes = nullptr) {
  if (!layout.rounded()) return {first.data + range.first, first.stride};
  const int64_t skipped = range.first % 8;
  const int64_t stride = round_up(skipped + range.count, cpu::kRowAlignment) + cpu::kRowAlignment;
  const cpu::Rows<float> values = {arena.take<float>(room * stride), stride};
  for (int64_t atom = 0; atom < atoms; ++atom) {
    read_factor(layout, first[atom], {range.first - skipped, range.count + skipped}, values[atom]);
    std::fill(values[atom] + skipped + range.count, values[atom + 1], 0.0F);
  }
  const cpu::Rows<float> opened = {values.data + skipped, stride};
  if (sizes != nullptr) scale_lines(opened, atoms, sizes, range, arena);
  return opened;
}

}  // namespace

void write_factor(const FactorLayout& layout, const float* values, const RandomWords* noise,
                  int64_t first_noise, float* words) {
  if (!layout.rounded()) {
    std::copy_n(values, layout.length, words);
    return;
  }
  const QuantisedLayout quantiser = layout.quantiser();
  const cpu::QuantiseKernels& kernels = cpu::quantise_kernels();
  auto* packed = reinterpret_cast<std::byte*>(words + layout.blocks());
  words[layout.words() - 1] = 0;
  kernels.find_scales(quantiser, values, layout.length, words);
  alignas(64) uint32_t dither[kChunk];
  alignas(64) uint8_t codes[kChunk];
  std::fill_n(dither, std::min(kChunk, layout.length), FactorLayout::kNearest);
  for (int64_t first = 0; first < layout.length; first += kChunk) {
    const int64_t count = std::min(kChunk, layout.length - first);
    const auto padded = round_up<int64_t>(count, 8);
    if (noise != nullptr) cpu::random_kernels().noise(*noise, first_noise + first, count, dither);
    kernels.narrow.round(quantiser, {first, count}, values + first, words, dither, codes);
    std::fill(codes + count, codes + padded, 0);
    cpu::pack(codes, padded, layout.bits, packed + first / 8 * layout.bits);
  }
}

void read_factor(const FactorLayout& layout, const float* words, Range range, float* values) {
  const auto* packed = reinterpret_cast<const std::byte*>(words + layout.blocks());
  alignas(64) uint8_t codes[kChunk];
  for (int64_t done = 0; done < range.count; done += kChunk) {
    const Range part = {range.first + done, std::min(kChunk, range.count - done)};
    cpu::unpack(packed + part.first / 8 * layout.bits, round_up<int64_t>(part.count, 8),
                layout.bits, codes);
    cpu::quantise_kernels().narrow.start(layout.quantiser(), part, codes, words, 1, values + done);
  }
}

// A tile takes whole rows, in multiples that the kernels' register tiles divide. Rounded factors
// are expanded for each tile, so their tiles take more rows.
int64_t FactorCoder::tile_entries() const {
  const bool rounded = layout_.left().rounded();
  const auto rows = round_up<int64_t>(ceil_div<int64_t>(rounded ? 8192 : 2048, layout_.columns),
                                      rounded ? 24 : 12);
  return std::min({rows * layout_.columns, piece().entries, 4 * kTaskEntries});
}

void FactorCoder::add(const std::byte* payload, Range range, float weight, float* sum,
                      Arena& arena) const {
  expand(payload, range, weight, false, sum, arena);
}

void FactorCoder::start(const std::byte* payload, Range range, float weight, float* sum,
                        Arena& arena) const {
  expand(payload, range, weight, true, sum, arena);
}

// Only a matrix with very long rows has tiles that start or end within a row.
void FactorCoder::expand(const std::byte* payload, Range range, float weight, bool from_zero,
                         float* sum, Arena& arena) const {
  const cpu::MatrixKernels& kernels = cpu::matrix_kernels();
  const PieceHeader& header = header_of(payload);
  const int64_t atoms = header.atoms;
  const int64_t room = std::max(atoms, layout_.slots);
  const cpu::Rows<const float> lefts = {words_of(payload) + layout_.left_factor(0),
                                        layout_.triplet_words()};
  const cpu::Rows<const float> rights = {
      atoms == 0 ? lefts.data : words_of(payload) + layout_.right_factor(0), lefts.stride};
  const float* row_sizes = layout_.balanced ? words_of(payload) : nullptr;
  const float* column_sizes = layout_.balanced ? row_sizes + layout_.column_sizes() : nullptr;
  auto* scratch = arena.take<float>(tile_entries() + cpu::kRowAlignment);
  for (int64_t done = 0; done < range.count;) {
    const Arena::Frame frame(arena);
    const int64_t column = (range.first + done) % layout_.columns;
    const Range columns = {column, std::min(layout_.columns - column, range.count - done)};
    const Range rows = {
        (range.first + done) / layout_.columns,
        columns.count == layout_.columns ? (range.count - done) / columns.count : 1};
    const cpu::ProductSize size = {rows.count, columns.count, atoms};
    const int64_t count = rows.count * columns.count;
    float* out = sum + done;
    done += count;

    if (atoms == 0) {
      std::fill_n(scratch, count, 0.0F);
    } else {
      const auto left = cpu::Strided::transposed(
          open_factors(layout_.left(), lefts, atoms, room, rows, arena, row_sizes));
      const auto right =
          open_factors(layout_.right(), rights, atoms, room, columns, arena, column_sizes);
      if (header.rows == 0 && columns.count % cpu::kRowAlignment == 0) {
        cpu::thin_kernels().add_outer_products(size, left, right, weight, from_zero, out);
        continue;
      }
      kernels.outer_products(size, left, right, scratch);
    }
    add_remainder(payload, rows, columns, scratch, arena);
    if (from_zero) std::fill_n(out, count, 0.0F);
    kernels.add_scaled(weight, scratch, count, out);
  }
}

void FactorCoder::add_remainder(const std::byte* payload, Range rows, Range columns, float* out,
                                Arena& arena) const {
  const PieceHeader& header = header_of(payload);
  const float* body = words_of(payload);
  const std::span<const uint32_t> indices = row_indices(payload);
  auto index = std::lower_bound(indices.begin(), indices.end(), rows.first);
  for (; index != indices.end() && *index < rows.first + rows.count; ++index) {
    const int64_t slot = index - indices.begin();
    float* row = out + (*index - rows.first) * columns.count;
    if (layout_.right().rounded()) {
      const Arena::Frame frame(arena);
      const cpu::Rows<const float> words = {body + layout_.row_factor(header, slot), 0};
      const float* values = open_factors(layout_.right(), words, 1, 1, columns, arena).data;
      cpu::matrix_kernels().add_scaled(1, values, columns.count, row);
      continue;
    }
    const auto* codes = reinterpret_cast<const uint8_t*>(body + layout_.row_codes(header, slot));
    cpu::quantise_kernels().narrow.add(layout_.row_quantiser(), columns, codes + columns.first,
                                       body + layout_.row_scales(header) + slot, 1, row);
  }
}

std::span<const uint32_t> FactorCoder::row_indices(const std::byte* payload) const {
  const PieceHeader& header = header_of(payload);
  return {reinterpret_cast<const uint32_t*>(words_of(payload) + layout_.row_indices(header)),
          header.rows};
}

size_t FactorCoder::validate_body(std::span<const std::byte> bytes) const {
  const PieceHeader& header = header_of(bytes.data());
  if (header.atoms > layout_.short_side() || header.rows > layout_.rows ||
      layout_.bytes_for(layout_.used_words(header)) > size_with(header)) {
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

}  // namespace atomo
