// The packed coding stores each level in a fixed number of bits.
#include <algorithm>
#include <array>

#include "kernels/cpu/bitpack.h"
#include "methods/quantised/method.h"
#include "methods/quantised/quantiser.h"

namespace atomo {
namespace {

template <class Code>
class PackedCoder final : public QuantisedCoder {
 public:
  using QuantisedCoder::QuantisedCoder;

  size_t encode(const std::byte* data, const PieceRng& rng, std::byte* payload,
                ThreadPool& pool) const override {
    std::memset(payload + layout_.num_bytes() - kPayloadAlignment, 0, kPayloadAlignment);
    Quantiser(piece(), data, pool).run<Code>(rng, kTile, payload, [&](Range range, Code* codes) {
      std::byte* packed = payload + offset_of(range.first);
      const int64_t whole = range.count / 8 * 8;
      std::array<Code, 8> last{};
      std::copy(codes + whole, codes + range.count, last.begin());
      cpu::pack(codes, whole, layout_.bits, packed);
      if (whole == range.count) return;
      std::array<std::byte, 8 * sizeof(Code)> bytes{};
      cpu::pack(last.data(), 8, layout_.bits, bytes.data());
      std::memcpy(packed + packed_bytes(whole), bytes.data(), packed_bytes(range.count - whole));
    });
    return layout_.num_bytes();
  }

 private:
  // The entries, their noise and their codes fit in the first-level cache, with the next tile.
  static constexpr int64_t kTile = 1024;

  size_t packed_bytes(int64_t count) const { return ceil_div<size_t>(count * layout_.bits, 8); }
  size_t offset_of(int64_t entry) const { return codes_offset_ + packed_bytes(entry); }

  int64_t tile_entries() const override { return kTile; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& /*arena*/) const override {
    expand(&cpu::LevelKernels<Code>::add, payload, range, weight, sum);
  }
  void start(const std::byte* payload, Range range, float weight, float* sum,
             Arena& /*arena*/) const override {
    expand(&cpu::LevelKernels<Code>::start, payload, range, weight, sum);
  }

  template <class Kernel>
  void expand(Kernel kernel, const std::byte* payload, Range range, float weight,
              float* sum) const {
    alignas(64) Code codes[kTile];
    const std::byte* packed = payload + offset_of(range.first);
    const int64_t whole = range.count / 8 * 8;
    cpu::unpack(packed, whole, layout_.bits, codes);
    if (whole < range.count) {
      std::array<std::byte, 8 * sizeof(Code)> bytes{};
      std::memcpy(bytes.data(), packed + packed_bytes(whole), packed_bytes(range.count - whole));
      cpu::unpack(bytes.data(), 8, layout_.bits, codes + whole);
    }
    (cpu::quantise_kernels().levels(codes).*kernel)(layout_, range, codes, scales_of(payload),
                                                    weight, sum);
  }

  size_t codes_offset_ = layout_.codes_offset();
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const QuantisedLayout& layout) {
  if (layout.coding == Coding::kElias) return make_elias_coder(piece);
  if (layout.bits > 8) return std::make_unique<PackedCoder<uint16_t>>(piece);
  return std::make_unique<PackedCoder<uint8_t>>(piece);
}

}  // namespace atomo
