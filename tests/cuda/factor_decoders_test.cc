// Each kernel that decodes outer products, beside the CPU's decoder. The payloads are drawn at
// random, so they also hold what the format allows and no encoder writes.
#include <cmath>
#include <random>

#include "codec/cpu_engine.h"
#include "methods/spectral/layout.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

class PayloadDrawer {
 public:
  explicit PayloadDrawer(const SpectralLayout& layout) : layout_(layout) {}

  /// The slots that the atoms leave hold remainder rows. Those include the first and the last row.
  Bytes draw(int64_t atoms, int exponent) {
    const int64_t rows = std::min(layout_.rows_in_slots(layout_.slots - atoms), layout_.rows);
    const PieceHeader header = {exponent, 0, static_cast<uint32_t>(atoms),
                                static_cast<uint32_t>(rows)};
    payload_.assign(layout_.num_bytes(), std::byte{0});
    std::memcpy(payload_.data(), &header, sizeof(header));
    draw_codes(0, layout_.used_words(header));
    for (int64_t atom = 0; atom < atoms; ++atom) {
      draw_floats(layout_.left_factor(atom), layout_.left().floats());
      draw_floats(layout_.right_factor(atom), layout_.right().floats());
    }
    for (int64_t slot = 0; slot < rows; ++slot) {
      const int64_t row = slot * (layout_.rows - 1) / std::max<int64_t>(rows - 1, 1);
      put(layout_.row_indices(header) + slot, static_cast<uint32_t>(row));
      if (layout_.right().rounded()) {
        draw_floats(layout_.row_factor(header, slot), layout_.right().floats());
      } else {
        draw_floats(layout_.row_scales(header) + slot, 1);
      }
    }
    return payload_;
  }

 private:
  void put(int64_t word, uint32_t bits) {
    std::memcpy(&payload_[sizeof(PieceHeader) + sizeof(bits) * word], &bits, sizeof(bits));
  }
  void draw_codes(int64_t first, int64_t count) {
    for (int64_t i = 0; i < count; ++i) put(first + i, random_());
  }
  // One value in eight is zero, so that products of -0 occur, and one is tiny.
  void draw_floats(int64_t first, int64_t count) {
    for (int64_t i = 0; i < count; ++i) {
      const uint32_t kind = random_() % 8;
      const float size = kind == 0 ? 0 : kind == 1 ? 0x1p-70F : 1;
      const float value = size * std::normal_distribution<float>()(random_);
      put(first + i, bit_cast<uint32_t>(layout_.left().rounded() ? std::abs(value) : value));
    }
  }

  SpectralLayout layout_;
  Bytes payload_;
  std::mt19937 random_{std::mt19937::default_seed};  // NOLINT(cert-msc32-c,cert-msc51-cpp)
};

class CudaFactorDecoders : public EngineTest {
 protected:
  void expect_the_cpus_bits(const std::string& method, const Shape& shape) {
    CpuEngine cpu;
    const Piece piece = cut_layer(Method(method).options(), DType::kFloat32, shape, 1).front();
    const auto& layout = std::get<SpectralLayout>(piece.layout);
    PayloadDrawer drawer(layout);
    const Bytes full = drawer.draw(layout.slots, 0);
    const Bytes only_rows = drawer.draw(0, 1);
    const Bytes mixed = drawer.draw(layout.slots / 2, -2);
    Bytes spoiled = full;
    spoiled[offsetof(PieceHeader, non_finite)] = std::byte{1};
    for (const DType dtype : dtypes()) {
      const int top = std::ilogb(limits_of(dtype).largest);
      const int bottom = std::ilogb(limits_of(dtype).least);
      for (const size_t shift : {0, 1}) {
        Rig reference(cpu, method, dtype, shape, shift);
        Rig own(engine(), method, dtype, shape, shift);
        const auto expect_equal = [&](const std::vector<Bytes>& payloads, const Combine& combine) {
          EXPECT_TRUE(to_bytes(own.decode(payloads, combine), dtype) ==
                      to_bytes(reference.decode(payloads, combine), dtype))
              << method << " on " << name_of(dtype) << " " << spell(shape) << ", shifted by "
              << shift << ", from an exponent of " << header_of(payloads.front()).exponent;
        };
        expect_equal({full, only_rows, mixed}, Combine::mean(3));
        expect_equal({drawer.draw(1, top)}, shift == 0 ? Combine::mean(1) : Combine::sum());
        expect_equal({drawer.draw(1, bottom + 2), shift == 0 ? drawer.draw(1, bottom) : spoiled},
                     Combine::mean(2));
      }
    }
  }
};

TEST_F(CudaFactorDecoders, TilesGiveTheCpusBits) {
  expect_the_cpus_bits("spectral:s=3", {128, 256});
  expect_the_cpus_bits("spectral:s=4,bits=4", {77, 132});
  expect_the_cpus_bits("spectral:s=7,bits=7", {130, 35});
  expect_the_cpus_bits("spectral:s=32", {33, 131});
}

TEST_F(CudaFactorDecoders, StripsGiveTheCpusBits) {
  expect_the_cpus_bits("spectral:s=3", {32, 32, 3, 3});
  expect_the_cpus_bits("spectral:s=3", {257, 18});
  expect_the_cpus_bits("spectral:s=2", {4500, 2});
  expect_the_cpus_bits("spectral:s=4", {311, 126});
}

TEST_F(CudaFactorDecoders, BandsGiveTheCpusBits) {
  expect_the_cpus_bits("spectral:s=3", {255, 18});
  expect_the_cpus_bits("spectral:s=3,bits=3", {301, 18});
  expect_the_cpus_bits("spectral:s=33", {35, 41});
}

TEST_F(CudaFactorDecoders, ABalancedPayloadGivesTheCpusBits) {
  Piece piece = cut_layer(Method("spectral:bits=4").options(), DType::kFloat32, {70, 133}, 1)[0];
  auto& layout = std::get<SpectralLayout>(piece.layout);
  layout.balanced = true;
  const Bytes bytes = PayloadDrawer(layout).draw(layout.slots, 0);
  const auto decode = [&](Engine& own) {
    const std::unique_ptr<Batch> batch = own.prepare({piece});
    Memory payload(own, bytes.size());
    const Memory entries(own, piece.dense_bytes());
    payload.write(bytes);
    batch->decode({payload.data()}, Combine::mean(1), entries.data());
    return entries.read();
  };
  CpuEngine cpu;
  EXPECT_TRUE(decode(engine()) == decode(cpu));
}

}  // namespace
}  // namespace atomo::test
