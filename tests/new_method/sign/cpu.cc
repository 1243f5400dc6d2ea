#include <cmath>

#include "codec/lossy_coder.h"
#include "codec/piece_reader.h"
#include "sign/method.h"

namespace atomo {
namespace {

class SignCoder final : public LossyCoder {
 public:
  SignCoder(const Piece& piece, const SignLayout& layout) : LossyCoder(piece), layout_(layout) {}

  size_t encode(const std::byte* data, const PieceRng& /*rng*/, std::byte* payload,
                ThreadPool& pool) const override {
    PieceReader reader(piece(), data);
    const bool has_values = reader.normalise(0, pool) > 0;
    seal(payload, reader.header(), sizeof(PieceHeader), layout_.num_bytes());
    if (!has_values) return layout_.num_bytes();

    const Arena::Frame frame(pool.arena());
    const float* values =
        reader.read(0, layout_.entries, pool.arena().take<float>(layout_.entries));
    double sum = 0;
    for (int64_t i = 0; i < layout_.entries; ++i) {
      sum += std::abs(values[i]);
      if (values[i] < 0) payload[SignLayout::kBitsOffset + i / 8] |= std::byte{1} << i % 8;
    }
    auto magnitude = static_cast<float>(sum / static_cast<double>(layout_.entries));
    if (float* last = piece().feedback.warm) {
      const int exponent = reader.header().exponent;
      magnitude += layout_.momentum * (std::ldexp(*last, -exponent) - magnitude);
      *last = std::ldexp(magnitude, exponent);
    }
    std::memcpy(payload + sizeof(PieceHeader), &magnitude, sizeof(magnitude));
    return layout_.num_bytes();
  }

 private:
  int64_t tile_entries() const override { return 4096; }

  void add(const std::byte* payload, Range range, float weight, float* sum,
           Arena& /*arena*/) const override {
    const float step = weight * *reinterpret_cast<const float*>(payload + sizeof(PieceHeader));
    for (int64_t i = range.first; i < range.first + range.count; ++i) {
      const std::byte bit = payload[SignLayout::kBitsOffset + i / 8] >> i % 8 & std::byte{1};
      sum[i - range.first] += bit == std::byte{0} ? step : -step;
    }
  }

  SignLayout layout_;
};

}  // namespace

std::unique_ptr<Coder> make_coder(const Piece& piece, const SignLayout& layout) {
  return std::make_unique<SignCoder>(piece, layout);
}

}  // namespace atomo
