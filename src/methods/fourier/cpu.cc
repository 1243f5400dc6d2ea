// All ranks share the cosine basis, so their coefficients are summed and transformed back once.
#include <algorithm>

#include "codec/factors.h"
#include "kernels/cpu/thin.h"
#include "methods/entry/cpu.h"
#include "methods/fourier/method.h"

namespace atomo {
namespace {

constexpr int64_t kBlock = FourierLayout::kBlock;
constexpr int64_t kSegment = FourierLayout::kSegment;
constexpr int64_t kTile = 4096;

void transform(const FourierLayout& layout, Range range, const float* from, const float* table,
               float* to) {
  cpu::thin_kernels().add_outer_products({range.count / kBlock, kBlock, kBlock}, {from, kBlock, 1},
                                         {table, kBlock}, 1, true, to);
  for (int64_t first = 0; first < range.count; first += kBlock) {
    if (layout.transforms(range.first + first)) continue;
    std::copy_n(from + first, std::min(kBlock, range.count - first), to + first);
  }
}

class FourierCoder final : public LossyCoder {
 public:
  FourierCoder(const Piece& piece, const FourierLayout& layout)
      : LossyCoder(piece), layout_(layout) {}

  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    PieceReader source(piece(), data);
    const bool nothing_to_code = source.normalise(FourierLayout::kSlack, pool) == 0;
    PieceHeader header = source.header();
    if (nothing_to_code) return seal(payload, header, sizeof(header), layout_.num_bytes());

    const Arena::Frame frame(pool.arena());
    const bool rounded = layout_.values().rounded();
    SampledEntry* drawn = rounded ? pool.arena().take<SampledEntry>(layout_.sampled.slots)
                                  : reinterpret_cast<SampledEntry*>(payload + sizeof(header));
    header.atoms = sample(source, rng, pool, drawn);
    if (!rounded) {
      return seal(payload, header, sizeof(header) + header.atoms * sizeof(SampledEntry),
                  layout_.num_bytes());
    }
    compact({drawn, header.atoms}, rng, payload, pool.arena());
    return seal(payload, header, layout_.used_bytes(), layout_.num_bytes());
  }

 private:
  uint32_t sample(const PieceReader& source, const PieceRng& rng, ThreadPool& pool,
                  SampledEntry* drawn) const {
    const int64_t entries = piece().entries;
    auto* coefficients = pool.arena().take<float>(entries);
    pool.run(ceil_div(entries, kTaskEntries), [&](int64_t task, Arena& arena) {
      auto* scratch = arena.take<float>(kTile);
      const int64_t end = std::min(entries, (task + 1) * kTaskEntries);
      for (int64_t first = task * kTaskEntries; first < end; first += kTile) {
        const int64_t count = std::min(kTile, end - first);
        transform(layout_, {first, count}, source.read(first, count, scratch),
                  cosine_tables().forward[0], coefficients + first);
      }
    });
    PieceReader atoms(DType::kFloat32, entries, reinterpret_cast<const std::byte*>(coefficients));
    const float largest = atoms.normalise(kExponentLimit, pool);
    return sample_entries(layout_.sampled, atoms, largest, rng, pool, drawn);
  }

  void compact(std::span<const SampledEntry> drawn, const PieceRng& rng, std::byte* payload,
               Arena& arena) const {
    auto* ends = reinterpret_cast<uint32_t*>(payload + FourierLayout::ends_offset());
    for (int64_t segment = 0; segment < layout_.segments(); ++segment) {
      const auto within = [&](SampledEntry entry) { return entry.index / kSegment <= segment; };
      ends[segment] = std::partition_point(drawn.begin(), drawn.end(), within) - drawn.begin();
    }
    auto* indices = reinterpret_cast<uint16_t*>(payload + layout_.indices_offset());
    auto* values = arena.take<float>(layout_.sampled.slots);
    for (size_t i = 0; i < drawn.size(); ++i) {
      indices[i] = drawn[i].index % kSegment;
      values[i] = drawn[i].value;
    }
    std::fill(indices + drawn.size(), indices + round_up<int64_t>(layout_.sampled.slots, 2), 0);
    std::fill(values + drawn.size(), values + layout_.sampled.slots, 0.0F);
    const RandomWords noise = rng.words(RngStream::kFactors);
    write_factor(layout_.values(), values, &noise, 0,
                 reinterpret_cast<float*>(payload + layout_.values_offset()));
  }

  static const uint32_t* ends_of(const std::byte* payload) {
    return reinterpret_cast<const uint32_t*>(payload + FourierLayout::ends_offset());
  }
  const uint16_t* indices_of(const std::byte* payload) const {
    return reinterpret_cast<const uint16_t*>(payload + layout_.indices_offset());
  }

  int64_t tile_entries() const override { return kTile; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& arena) const override {
    if (!layout_.values().rounded()) return add_entries(payload, range, weight, sum);
    const int64_t segment = range.first / kSegment;
    const int64_t start = range.first % kSegment;
    const uint16_t* indices = indices_of(payload);
    const uint16_t* last = indices + ends_of(payload)[segment];
    const uint16_t* first = indices + (segment == 0 ? 0 : ends_of(payload)[segment - 1]);
    const int64_t begin = std::lower_bound(first, last, start) - indices;
    const int64_t end = std::lower_bound(first, last, start + range.count) - indices;
    const int64_t aligned = begin / 8 * 8;
    auto* values = arena.take<float>(kTile + 8);
    read_factor(layout_.values(), reinterpret_cast<const float*>(payload + layout_.values_offset()),
                {aligned, end - aligned}, values);
    for (int64_t i = begin; i < end; ++i) sum[indices[i] - start] += weight * values[i - aligned];
  }

  void finish(Range range, float* sum, Arena& arena) const override {
    const Arena::Frame frame(arena);
    auto* coefficients = arena.take<float>(kTile);
    std::copy_n(sum, range.count, coefficients);
    transform(layout_, range, coefficients, cosine_tables().inverse[0], sum);
  }

  size_t validate_body(std::span<const std::byte> bytes) const override {
    if (!layout_.values().rounded()) return validate_entries(layout_.sampled, bytes);
    require_bytes(bytes, layout_.num_bytes());
    int64_t slot = 0;
    for (int64_t segment = 0; segment < layout_.segments(); ++segment) {
      const int64_t end = ends_of(bytes.data())[segment];
      if (end < slot || end > layout_.sampled.slots) {
        refuse("bad payload: a segment ends at atom ", end, " where ", slot, " to ",
               layout_.sampled.slots, " are valid");
      }
      const int64_t size = std::min(kSegment, piece().entries - segment * kSegment);
      for (int64_t least = 0; slot < end; ++slot) {
        const int64_t index = indices_of(bytes.data())[slot];
        if (index < least || index >= size) {
          refuse("bad payload: it holds coefficient ", index, " of a segment where ", least, " to ",
                 size - 1, " are valid");
        }
        least = index + 1;
      }
    }
    return layout_.num_bytes();
  }

  FourierLayout layout_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const FourierLayout& layout) {
  return std::make_unique<FourierCoder>(piece, layout);
}

}  // namespace atomo
