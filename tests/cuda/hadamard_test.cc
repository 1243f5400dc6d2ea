// The kernels that rotate a whole block in one warp, beside the CPU's coder.
#include <cmath>

#include "codec/cpu_engine.h"
#include "methods/hadamard/layout.h"
#include "support/rig.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

constexpr int64_t kTileEntries = 4096;

class CudaHadamard : public EngineTest {
 protected:
  // The two sides sum in other orders, so an entry on a threshold may get either code.
  static void expect_nearly_equal(std::span<const std::byte> own,
                                  std::span<const std::byte> reference, const Piece& piece) {
    const auto& layout = std::get<HadamardLayout>(piece.layout);
    const auto differences = [&](size_t begin, size_t end) {
      size_t count = 0;
      for (size_t i = begin; i < end; ++i) count += own[i] != reference[i] ? 1 : 0;
      return count;
    };
    EXPECT_EQ(differences(0, HadamardLayout::scales_offset()), 0U) << "in the header";
    EXPECT_EQ(differences(layout.sizes_offset(), layout.num_bytes()), 0U) << "in the sizes";
    size_t other_codes = 0;
    for (int64_t first = 0; first < layout.padded(); first += layout.block_size(first)) {
      const size_t at = HadamardLayout::scales_offset() + 4 * HadamardLayout::blocks_before(first);
      uint32_t word = 0;
      uint32_t expected = 0;
      std::memcpy(&word, &own[at], 4);
      std::memcpy(&expected, &reference[at], 4);
      EXPECT_NEAR(layout.scale_in(word), layout.scale_in(expected),
                  2e-3 * layout.scale_in(expected));
      if (layout.size_bytes > 0) {
        EXPECT_EQ(HadamardLayout::step_in(word), HadamardLayout::step_in(expected));
      }
      // The signs of a block of zeros mean nothing.
      if (layout.scale_in(expected) == 0) continue;
      other_codes += differences(layout.codes_offset(first),
                                 layout.codes_offset(first + layout.block_size(first)));
    }
    EXPECT_LE(other_codes, 4U);
  }

  // Each gradient is one rank's. They start `shift` bytes off their alignment.
  void expect_as_on_cpu(const std::vector<Piece>& pieces, const std::vector<Bytes>& gradients,
                        size_t shift = 0) {
    const auto ranks = static_cast<int>(gradients.size());
    const auto encode = [&](Engine& own) {
      const std::unique_ptr<Batch> batch = own.prepare(pieces);
      Memory input(own, gradients[0].size(), shift);
      Memory payloads(own, ranks * batch->capacity());
      payloads.fill(0xa5);
      for (int rank = 0; rank < ranks; ++rank) {
        input.write(gradients[rank]);
        batch->encode(input.data(), {7, static_cast<uint32_t>(rank)},
                      payloads.data() + rank * batch->capacity());
      }
      return payloads.read();
    };
    const Bytes sent = encode(engine());
    const Bytes reference = encode(cpu_);
    size_t offset = 0;
    for (int rank = 0; rank < ranks; ++rank) {
      for (const Piece& piece : pieces) {
        SCOPED_TRACE(concat("rank ", rank, ", the piece at ", piece.offset));
        expect_nearly_equal(std::span(sent).subspan(offset), std::span(reference).subspan(offset),
                            piece);
        offset += std::get<HadamardLayout>(piece.layout).num_bytes();
      }
    }

    const auto decode = [&](Engine& own, int count, const Combine& combine) {
      const std::unique_ptr<Batch> batch = own.prepare(pieces);
      Memory payloads(own, sent.size());
      Memory output(own, gradients[0].size(), shift);
      payloads.write(sent);
      output.fill(0xa5);
      batch->decode({payloads.data(), count, batch->capacity()}, combine, output.data());
      return output.read();
    };
    for (int count = 1; count <= ranks; ++count) {
      const Combine combine = count % 2 == 1 ? Combine::mean(count) : Combine::sum();
      EXPECT_TRUE(decode(engine(), count, combine) == decode(cpu_, count, combine)) << count;
    }
  }

  static std::vector<Piece> cut(std::string_view method, DType dtype, const Shape& shape,
                                int pieces = 1) {
    return cut_layer(Method(method).options(), dtype, shape, pieces);
  }

 private:
  CpuEngine cpu_;
};

TEST_F(CudaHadamard, EveryWidthAndTypeCodesAsOnTheCpu) {
  for (const DType dtype : {DType::kFloat32, DType::kFloat16, DType::kBFloat16}) {
    for (const char* feedback : {"off", "on"}) {
      for (int bits = 1; bits <= 5; ++bits) {
        const std::string method = concat("hadamard:bits=", bits, ",feedback=", feedback);
        SCOPED_TRACE(concat(method, " on ", name_of(dtype)));
        const int64_t entries = bits % 2 == 0 ? 2 * kTileEntries : kTileEntries + 1301;
        expect_as_on_cpu(cut(method, dtype, {entries}),
                         {to_bytes(noise(entries, 1), dtype), to_bytes(noise(entries, 2), dtype)});
      }
    }
  }
}

// Rows of 48 entries are left to the general kernels.
TEST_F(CudaHadamard, RowsGetTheSizesThatTheCpuGivesThem) {
  for (const int64_t columns : {32, 48, 64, 96, 576, 768, 1152, 2048, 4608}) {
    const Shape shape = {ceil_div(3 * kTileEntries, columns), columns};
    SCOPED_TRACE(spell(shape));
    std::vector<Bytes> gradients;
    for (const Values& sizes : {Values{1, 0, 0.01, 0.4, 0, 3, 0.2}, {1}, {1e-6, 1, 1e3}}) {
      const Values values = with_row_sizes(noise(count_entries(shape), 1), columns, sizes);
      gradients.push_back(to_bytes(values, DType::kFloat32));
    }
    const char* method = columns % 3 == 0 ? "hadamard" : "hadamard:bits=3,feedback=on";
    expect_as_on_cpu(cut(method, DType::kFloat32, shape), gradients);
  }
}

// A single entry decides the exponent, from a whole tile or from the tail. Eighteen tiles are more
// than one block codes again.
TEST_F(CudaHadamard, APeakOutOfRangeHasTheWholeTilesCodedAgain) {
  for (const Shape& shape : {Shape{96, 768}, {13, 576}}) {
    const int64_t entries = count_entries(shape);
    const auto with = [&](int64_t place, double value) {
      Values values = noise(entries, 1);
      values[place] = value;
      return to_bytes(values, DType::kFloat32);
    };
    const auto times = [&](double factor) {
      return to_bytes(scaled(noise(entries, 2), factor), DType::kFloat32);
    };
    SCOPED_TRACE(spell(shape));
    const std::vector<Piece> pieces = cut("hadamard", DType::kFloat32, shape);
    expect_as_on_cpu(pieces, {times(0), with(3001, -0x1p40), times(0x1p-130), with(2222, NAN)});
    if (entries % kTileEntries == 0) continue;
    expect_as_on_cpu(pieces, {times(0x1p125), with(entries - 1, 0x1p40), with(1029, -HUGE_VAL)});
  }
}

// The later pieces of a layer start within a row, and the last layer is misaligned in its bucket.
TEST_F(CudaHadamard, ABucketMayMixKernelsAndLieAnywhere) {
  struct Layer {
    const char* method;
    DType dtype;
    Shape shape;
    int pieces;
  };
  std::vector<Piece> pieces;
  Bytes gradient;
  for (const Layer& layer : std::vector<Layer>{{"hadamard", DType::kFloat32, {41, 640}, 3},
                                               {"hadamard:feedback=on", DType::kFloat32, {4100}, 1},
                                               {"hadamard", DType::kFloat64, {4100}, 1},
                                               {"hadamard:bits=4", DType::kBFloat16, {4100}, 1},
                                               {"hadamard", DType::kFloat16, {4102}, 1},
                                               {"hadamard", DType::kFloat32, {4100}, 1}}) {
    for (Piece piece : cut(layer.method, layer.dtype, layer.shape, layer.pieces)) {
      piece.offset += std::ssize(gradient);
      pieces.push_back(piece);
    }
    const Values values = noise(count_entries(layer.shape), pieces.size());
    const Bytes bytes = to_bytes(with_row_sizes(values, 640, {1, 0.1, 0, 5}), layer.dtype);
    gradient.insert(gradient.end(), bytes.begin(), bytes.end());
  }
  for (const size_t shift : {0, 8}) expect_as_on_cpu(pieces, {gradient, gradient}, shift);
}

TEST_F(CudaHadamard, SubtractingTakesOffWhatDecodingGives) {
  const Shape shape = {13, 576};
  const char* method = "hadamard:feedback=on";
  const Values values =
      round_to(DType::kFloat32, with_row_sizes(noise(13 * 576, 1), 576, {1, 0, 0.1}));
  Rig rig(engine(), method, DType::kFloat32, shape);
  rig.load(values);
  const Values decoded = rig.estimate({1});
  const std::unique_ptr<Batch> batch = engine().prepare(cut(method, DType::kFloat32, shape));
  ASSERT_TRUE(batch->can_subtract());
  // An infinity lies nowhere, in the whole tile, or in the tail.
  for (const int spoiled : {-1, 1500, 7000}) {
    for (const size_t shift : {0, 4}) {
      Values expected = values;
      if (spoiled >= 0) expected[spoiled] = HUGE_VAL;
      Memory residual(engine(), 4 * values.size(), shift);
      Memory overflow(engine(), sizeof(uint64_t));
      residual.write(to_bytes(expected, DType::kFloat32));
      overflow.fill(0);
      batch->subtract(rig.payload().data(), residual.data(),
                      reinterpret_cast<uint64_t*>(overflow.data()));
      for (size_t i = 0; i < expected.size(); ++i) expected[i] -= decoded[i];
      EXPECT_TRUE(residual.read() == to_bytes(expected, DType::kFloat32))
          << spoiled << ", " << shift;
      EXPECT_EQ(overflow.read() != Bytes(sizeof(uint64_t)), spoiled >= 0)
          << spoiled << ", " << shift;
    }
  }
  EXPECT_FALSE(engine().prepare(cut("hadamard", DType::kFloat32, shape))->can_subtract());
}

}  // namespace
}  // namespace atomo::test
