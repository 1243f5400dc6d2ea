// `qsgd:coding=elias` is the QSGD paper's coding, which spends nothing on a level of zero.
//
// After the scales come the uint32 end of each segment's bytes, then the segments. For each
// non-zero level a segment holds omega(distance from the last), a sign bit and omega(|level|), and
// it closes with the distance to its end. Segments are what lets threads share the work.
#include <algorithm>

#include "methods/quantised/omega.h"
#include "methods/quantised/quantiser.h"

namespace atomo {
namespace {

class EliasCoder final : public QuantisedCoder {
 public:
  using QuantisedCoder::QuantisedCoder;

  size_t capacity() const override {
    return streams_offset() + aligned_size(segments() * segment_capacity());
  }

  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    std::memset(payload + streams_offset() - kPayloadAlignment, 0, kPayloadAlignment);
    auto* ends = reinterpret_cast<uint32_t*>(payload + layout_.codes_offset());
    std::byte* streams = payload + streams_offset();
    Quantiser(piece(), data, pool)
        .run<uint16_t>(rng, kSegment, payload, [&](Range range, const uint16_t* codes) {
          const int64_t segment = range.first / kSegment;
          ends[segment] = write_segment(codes, range.count, streams + segment * segment_capacity());
        });
    uint32_t used = 0;
    for (int64_t segment = 0; segment < segments(); ++segment) {
      std::memmove(streams + used, streams + segment * segment_capacity(), ends[segment]);
      ends[segment] = used += ends[segment];
    }
    std::memset(streams + used, 0, aligned_size(used) - used);
    return measure(payload);
  }

  size_t measure(const std::byte* payload) const override {
    return streams_offset() + aligned_size(ends_of(payload)[segments() - 1]);
  }
  size_t head_bytes() const override { return streams_offset(); }

 private:
  static constexpr int64_t kSegment = 1 << 14;

  int64_t segments() const { return ceil_div(layout_.entries, kSegment); }
  size_t streams_offset() const {
    return layout_.codes_offset() + aligned_size(segments() * sizeof(uint32_t));
  }
  // A distance of d costs at most 2d - 1 bits, so a segment is longest with no zero in it.
  size_t segment_capacity() const {
    return std::min(kSegment, layout_.entries) * (2 + omega(layout_.levels).length) / 8 + 8;
  }
  const uint32_t* ends_of(const std::byte* payload) const {
    return reinterpret_cast<const uint32_t*>(payload + layout_.codes_offset());
  }

  uint32_t write_segment(const uint16_t* codes, int64_t count, std::byte* out) const {
    BitWriter writer(out);
    int64_t last = -1;
    for (int64_t i = 0; i < count; ++i) {
      const int level = codes[i] - layout_.levels;
      if (level == 0) continue;
      writer.write(omega(i - last));
      writer.write({level < 0 ? 1U : 0U, 1});
      writer.write(omega(std::abs(level)));
      last = i;
    }
    writer.write(omega(count - last));
    return static_cast<uint32_t>(writer.finish());
  }

  // Returns true if the segment is well formed.
  bool read_segment(const std::byte* payload, Range range, uint16_t* codes) const {
    const int64_t segment = range.first / kSegment;
    const uint32_t begin = segment == 0 ? 0 : ends_of(payload)[segment - 1];
    BitReader reader({payload + streams_offset() + begin, ends_of(payload)[segment] - begin});
    std::fill_n(codes, range.count, static_cast<uint16_t>(layout_.levels));
    for (int64_t i = -1;;) {
      const uint32_t distance = reader.read_omega();
      i += distance;
      if (distance == 0 || i >= range.count) return i == range.count && !reader.overran();
      const bool negative = reader.read(1) != 0;
      const auto level = static_cast<int>(reader.read_omega());
      if (level == 0 || level > layout_.levels) return false;
      codes[i] = static_cast<uint16_t>(layout_.levels + (negative ? -level : level));
    }
  }

  int64_t tile_entries() const override { return kSegment; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& arena) const override {
    auto* codes = arena.take<uint16_t>(kSegment);
    read_segment(payload, range, codes);
    cpu::quantise_kernels().wide.add(layout_, range, codes, scales_of(payload), weight, sum);
  }

  size_t validate_body(std::span<const std::byte> bytes) const override {
    require_bytes(bytes, streams_offset());
    const uint32_t* ends = ends_of(bytes.data());
    if (!std::is_sorted(ends, ends + segments())) {
      refuse("bad payload: its Elias segments must follow one another, and they do not");
    }
    require_bytes(bytes, measure(bytes.data()));
    std::vector<uint16_t> codes(kSegment);
    for (int64_t first = 0; first < layout_.entries; first += kSegment) {
      const Range range = {first, std::min(kSegment, layout_.entries - first)};
      if (!read_segment(bytes.data(), range, codes.data())) {
        refuse("bad payload: the Elias segment at entry ", first, " must hold ", range.count,
               " levels of at most ", layout_.levels, ", and it does not");
      }
    }
    return measure(bytes.data());
  }
};

}  // namespace

std::unique_ptr<Coder> make_elias_coder(const Piece& piece) {
  return std::make_unique<EliasCoder>(piece);
}

}  // namespace atomo
