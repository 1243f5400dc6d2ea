#include <algorithm>
#include <cmath>

#include "codec/lossy_coder.h"
#include "kernels/cpu/convert.h"
#include "kernels/cpu/matrix.h"
#include "methods/entry/cpu.h"
#include "methods/rows/method.h"

namespace atomo {
namespace {

constexpr int64_t kTile = 4096;

class RowsCoder final : public LossyCoder {
 public:
  RowsCoder(const Piece& piece, const RowsLayout& layout) : LossyCoder(piece), layout_(layout) {}

  size_t capacity() const override { return layout_.bytes_for(layout_.slots); }

  // One pass finds each row's peak. Only the rows in use are read again.
  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    const Arena::Frame frame(pool.arena());
    const std::span peaks(pool.arena().take<double>(layout_.rows), layout_.rows);
    for_each_row(layout_.rows, pool, [&](int64_t row) {
      peaks[row] = cpu::convert_kernels().max_magnitude(entry_at(data, row, 0), piece().dtype,
                                                        layout_.columns);
    });
    PieceHeader header = header_for(peaks);
    if (header.non_finite == 0 && header.exponent != -kExponentLimit) {
      header.atoms = write_rows(data, peaks, header.exponent, rng, payload, pool);
    }
    return seal(payload, header, layout_.record_offset(header.atoms),
                layout_.bytes_for(header.atoms));
  }

  size_t measure(const std::byte* payload) const override {
    return layout_.bytes_for(header_of(payload).atoms);
  }

 private:
  template <class Body>
  void for_each_row(int64_t count, ThreadPool& pool, const Body& body) const {
    const int64_t span = ceil_div(kTaskEntries, layout_.columns);
    pool.run(ceil_div(count, span), [&](int64_t task, Arena& /*arena*/) {
      for (int64_t row = task * span; row < std::min(count, (task + 1) * span); ++row) body(row);
    });
  }

  const std::byte* entry_at(const std::byte* data, int64_t row, int64_t column) const {
    return data + (row * layout_.columns + column) * entry_bytes_;
  }

  static PieceHeader header_for(std::span<const double> peaks) {
    if (!std::ranges::all_of(peaks, [](double peak) { return std::isfinite(peak); })) {
      return {.non_finite = 1};
    }
    const double largest = std::ranges::max(peaks);
    const int exponent = largest > 0 ? std::ilogb(largest) : -kExponentLimit;
    return {.exponent = std::abs(exponent) > RowsLayout::kSlack ? exponent : 0};
  }

  // The peak stands in for a norm whose squares are too small for float32.
  float norm_of(const std::byte* data, int64_t row, double peak, int exponent) const {
    alignas(64) float values[kTile];
    float squares = 0;
    for (int64_t first = 0; first < layout_.columns; first += kTile) {
      const int64_t count = std::min(kTile, layout_.columns - first);
      cpu::convert_kernels().load(entry_at(data, row, first), piece().dtype, count, -exponent,
                                  values);
      squares += cpu::matrix_kernels().dot(values, values, count);
    }
    return std::max(std::sqrt(squares), static_cast<float>(std::ldexp(peak, -exponent)));
  }

  uint32_t write_rows(const std::byte* data, std::span<const double> peaks, int exponent,
                      const PieceRng& rng, std::byte* payload, ThreadPool& pool) const {
    auto* norms = pool.arena().take<float>(layout_.rows);
    for_each_row(layout_.rows, pool, [&](int64_t row) {
      norms[row] = peaks[row] == 0 ? 0 : norm_of(data, row, peaks[row], exponent);
    });
    PieceReader source(DType::kFloat32, layout_.rows, reinterpret_cast<const std::byte*>(norms));
    const float largest = source.normalise(kExponentLimit, pool);
    auto* drawn = pool.arena().take<SampledEntry>(layout_.slots);
    const uint32_t atoms = sample_entries(layout_.draw(), source, largest, rng, pool, drawn);
    for_each_row(atoms, pool, [&](int64_t slot) {
      const uint32_t row = drawn[slot].index;
      std::byte* record = payload + layout_.record_offset(slot);
      std::memcpy(record, &row, sizeof(row));
      const std::span values(reinterpret_cast<float*>(record + sizeof(row)), layout_.columns);
      cpu::convert_kernels().load(entry_at(data, row, 0), piece().dtype, layout_.columns, -exponent,
                                  values.data());
      const float gain = drawn[slot].value / norms[row];
      for (float& value : values) value *= gain;
    });
    return atoms;
  }

  int64_t row_in(const std::byte* payload, int64_t slot) const {
    return *reinterpret_cast<const uint32_t*>(payload + layout_.record_offset(slot));
  }

  int64_t tile_entries() const override { return kTile; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& /*arena*/) const override {
    const int64_t atoms = header_of(payload).atoms;
    int64_t slot = 0;
    for (int64_t above = atoms; slot < above;) {
      const int64_t middle = (slot + above) / 2;
      if ((row_in(payload, middle) + 1) * layout_.columns <= range.first) {
        slot = middle + 1;
      } else {
        above = middle;
      }
    }
    for (; slot < atoms; ++slot) {
      const int64_t start = row_in(payload, slot) * layout_.columns;
      const int64_t first = std::max(start, range.first);
      const int64_t end = std::min(start + layout_.columns, range.first + range.count);
      if (first >= end) break;
      const auto* values =
          reinterpret_cast<const float*>(payload + layout_.record_offset(slot)) + 1;
      cpu::convert_kernels().add_float(values + (first - start), end - first, weight, false,
                                       sum + (first - range.first));
    }
  }

  size_t validate_body(std::span<const std::byte> bytes) const override {
    const int64_t atoms = header_of(bytes.data()).atoms;
    if (atoms > layout_.slots) {
      refuse("bad payload: it claims ", atoms, " rows; at most ", layout_.slots, " fit");
    }
    require_bytes(bytes, layout_.bytes_for(atoms));
    for (int64_t slot = 0, least = 0; slot < atoms; ++slot) {
      const int64_t row = row_in(bytes.data(), slot);
      if (row < least || row >= layout_.rows) {
        refuse("bad payload: it holds row ", row, " where ", least, " to ", layout_.rows - 1,
               " are valid");
      }
      least = row + 1;
    }
    return layout_.bytes_for(atoms);
  }

  RowsLayout layout_;
  size_t entry_bytes_ = size_of(piece().dtype);
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const RowsLayout& layout) {
  return std::make_unique<RowsCoder>(piece, layout);
}

}  // namespace atomo
