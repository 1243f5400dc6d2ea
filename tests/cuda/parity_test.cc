// The CUDA engine beside the CPU's, at sizes that take several blocks and every kernel.
#include <cmath>

#include "codec/cpu_engine.h"
#include "codec/cuda_engine.h"
#include "methods/tight/layout.h"
#include "support/paper.h"
#include "support/rig.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

struct Layer {
  std::string method;
  Shape shape;
};

class CudaParity : public EngineTest {
 protected:
  struct Pair {
    Rig cpu;
    Rig gpu;
    DType dtype;

    void load(const Values& values) {
      cpu.load(values);
      gpu.load(values);
    }
    void expect_equal_decoding(const std::vector<Bytes>& payloads) {
      for (const Combine combine : {Combine::mean(std::ssize(payloads)), Combine::sum()}) {
        EXPECT_TRUE(to_bytes(gpu.decode(payloads, combine), dtype) ==
                    to_bytes(cpu.decode(payloads, combine), dtype));
      }
    }
  };

  Pair pair(const Layer& layer, DType dtype, size_t shift = 0) {
    return {{cpu_, layer.method, dtype, layer.shape, shift},
            {engine(), layer.method, dtype, layer.shape, shift},
            dtype};
  }

  // The first `count` floats of an atom, from `first` on.
  static Values floats_of(const Bytes& payload, int64_t first, int64_t count) {
    return from_bytes(std::span(payload).subspan(sizeof(PieceHeader) + 4 * first, 4 * count),
                      DType::kFloat32);
  }

 private:
  CpuEngine cpu_;
};

TEST_F(CudaParity, QuantisersGiveTheSameBytes) {
  std::vector<std::string> methods = {"dense",
                                      "lq",
                                      "lq:q=1,block=16",
                                      "lq:q=2.5",
                                      "terngrad",
                                      "lq:q=3,block=256",
                                      "qsgd",
                                      "qsgd:levels=15,block=0,norm=l2,coding=elias"};
  for (int bits = 2; bits <= 16; ++bits) methods.push_back(concat("qsgd:levels=", 1 << (bits - 2)));
  for (const int block : {1, 2, 3, 4, 8, 64, 100, 256, 512, 1024, 2048, 4096, 4097, 8192}) {
    methods.push_back(concat("qsgd:block=", block));
    methods.push_back(concat("qsgd:bits=3,norm=l2,block=", block));
  }
  uint64_t turn = 0;
  for (const std::string& method : methods) {
    for (const int64_t entries : {1, 777, 4096, 9001}) {
      // Five turns a method, so that each length meets every dtype and offset.
      turn += entries == 1 ? 2 : 1;
      const DType dtype = dtypes()[turn % 4];
      SCOPED_TRACE(concat(method, " on ", entries, " of ", name_of(dtype)));
      Pair both = pair({method, {entries}}, dtype, turn % 3 == 0 ? 1 : 0);
      both.load(noise(entries, turn));
      const RngContext rng_context = {turn << 40 | 1, 3, turn};
      const Bytes payload = both.gpu.encode(rng_context);
      ASSERT_TRUE(payload == both.cpu.encode(rng_context));
      both.expect_equal_decoding({payload, both.cpu.encode({2}), both.cpu.encode({3})});
    }
  }
}

TEST_F(CudaParity, QuantisersGiveTheSameBytesAtTheLimits) {
  for (const char* method : {"dense", "qsgd", "lq:q=3,block=100", "lq:block=1024", "terngrad"}) {
    for (const DType dtype : dtypes()) {
      SCOPED_TRACE(concat(method, " on ", name_of(dtype)));
      const Limits limits = limits_of(dtype);
      Values spoiled = noise(4500, 1);
      spoiled[7] = HUGE_VAL;
      spoiled[4400] = NAN;
      Pair both = pair({method, {4500}}, dtype);
      std::vector<Bytes> payloads;
      for (const Values& values : {Values(4500), scaled(noise(4500, 2), 9 * limits.least),
                                   scaled(noise(4500, 3), limits.largest / 8), spoiled}) {
        both.load(values);
        payloads.push_back(both.gpu.encode({1}));
        EXPECT_TRUE(payloads.back() == both.cpu.encode({1}));
        both.expect_equal_decoding(payloads);
      }
    }
  }
}

TEST_F(CudaParity, EitherSideDecodesTheOthersAtomsToTheSameBits) {
  uint64_t turn = 0;
  for (const Layer& layer : std::vector<Layer>{{"entry", {21001}},
                                               {"entry:s=3", {9001}},
                                               {"entry:draw=independent", {9001}},
                                               {"hadamard:bits=1,feedback=on", {9100}},
                                               {"hadamard", {4993}},
                                               {"hadamard:bits=7", {4600}},
                                               {"fourier", {9001}},
                                               {"fourier:fraction=0.02,bits=7", {70001}},
                                               {"lowrank", {133, 48}},
                                               {"tight:bits=3", {53, 141}},
                                               {"tight:ratio=8,bits=8", {261, 70}},
                                               {"lowrank:rank=6,bits=7", {21, 1101}},
                                               {"spectral:bits=3", {50, 46, 3, 3}},
                                               {"spectral:s=4,bits=6", {140, 150}},
                                               {"spectral", {50, 46, 3, 3}},
                                               {"spectral:s=1", {9001, 2}},
                                               {"spectral:s=5", {7, 2501}},
                                               {"spectral:solver=svd", {33, 201}},
                                               {"spectral:s=2.5", {140, 601}},
                                               {"spectral:draw=independent", {131, 150}}}) {
    const DType dtype = dtypes()[turn++ % 4];
    SCOPED_TRACE(concat(layer.method, " on ", name_of(dtype), " ", spell(layer.shape)));
    Pair both = pair(layer, dtype, turn % 2);
    std::vector<Bytes> payloads;
    for (const double scale : {1.0, 0.03}) {
      both.load(scaled(noise(count_entries(layer.shape), turn), scale));
      payloads.push_back(both.gpu.encode({turn, 0}));
      payloads.push_back(both.cpu.encode({turn, 1}));
    }
    both.expect_equal_decoding(payloads);
  }
}

TEST_F(CudaParity, EitherSideDecodesTheOthersRowsToTheSameBits) {
  uint64_t turn = 0;
  for (const Layer& layer : std::vector<Layer>{{"hadamard", {37, 256}},
                                               {"hadamard:bits=1,feedback=on", {51, 100}},
                                               {"hadamard:bits=5", {1531, 3}},
                                               {"hadamard", {4300, 1}},
                                               {"hadamard", {6, 1501}},
                                               {"fourier:bits=5", {51, 100}},
                                               {"rows:s=20", {91, 101}},
                                               {"rows:s=3", {5, 5001}},
                                               {"rows:s=700", {4300, 1}}}) {
    const DType dtype = dtypes()[turn++ % 4];
    SCOPED_TRACE(concat(layer.method, " on ", name_of(dtype), " ", spell(layer.shape)));
    Pair both = pair(layer, dtype, turn % 2);
    both.load(with_row_sizes(noise(count_entries(layer.shape), turn), layer.shape[1],
                             {1, 0, 0.01, 0.4, 0}));
    both.expect_equal_decoding({both.gpu.encode({turn, 0}), both.cpu.encode({turn, 1})});
    if (!layer.method.starts_with("hadamard")) continue;
    EXPECT_LE(relative_error(both.gpu.estimate({1}), both.cpu.estimate({1})), 0.05);
  }
}

// Sums are taken in another order, so a few codes may differ.
TEST_F(CudaParity, RotationsAndIterationsGiveNearlyTheSameEstimate) {
  for (const Layer& layer : std::vector<Layer>{{"hadamard:bits=1,feedback=on", {9100}},
                                               {"hadamard:bits=5", {4993}},
                                               {"lowrank:bits=32", {300, 70}},
                                               {"lowrank:rank=6,bits=5", {41, 1101}}}) {
    Pair both = pair(layer, DType::kFloat32);
    both.load(noise(count_entries(layer.shape), 1));
    EXPECT_LE(relative_error(both.gpu.estimate({1}), both.cpu.estimate({1})), 0.03) << layer.method;
  }
}

// Equal shapes share a batched call, a large layer takes several waves, and ranks go four at a
// time.
TEST_F(CudaParity, TightCodesABucketAsTheCpuDoesInWavesOfAnySize) {
  const std::vector<Shape> shapes = {{70, 90}, {530, 61}, {70, 90}, {90, 70}, {45, 400}, {70, 90}};
  constexpr int kRanks = 6;
  std::vector<Piece> pieces;
  Values gradient;
  for (const Shape& shape : shapes) {
    pieces.push_back(cut_layer(Method("tight:ratio=16").options(), DType::kFloat32, shape, 1)[0]);
    pieces.back().offset = 4 * std::ssize(gradient);
    const Values layer = matrix_with(power_law(40, 0.7), shape[0], shape[1], pieces.size());
    gradient.insert(gradient.end(), layer.begin(), layer.end());
  }
  const auto encode = [&](Engine& own) {
    const std::unique_ptr<Batch> batch = own.prepare(pieces);
    Memory input(own, 4 * gradient.size());
    const Memory payloads(own, kRanks * batch->capacity());
    input.write(to_bytes(gradient, DType::kFloat32));
    for (uint32_t rank = 0; rank < kRanks; ++rank) {
      batch->encode(input.data(), {1, rank}, payloads.data() + rank * batch->capacity());
    }
    return payloads.read();
  };
  const auto decode = [&](Engine& own, const Bytes& bytes) {
    const std::unique_ptr<Batch> batch = own.prepare(pieces);
    Memory payloads(own, bytes.size());
    const Memory mean(own, 4 * gradient.size());
    payloads.write(bytes);
    batch->decode({payloads.data(), kRanks, batch->capacity()}, Combine::mean(kRanks), mean.data());
    return from_bytes(mean.read(), DType::kFloat32);
  };
  CpuEngine cpu;
  const double cpu_error = relative_error(decode(cpu, encode(cpu)), gradient);
  for (const int64_t wave_entries : {1 << 24, 16000, 1}) {
    const std::shared_ptr<Engine> gpu = make_cuda_engine({.wave_entries = wave_entries});
    const Bytes payloads = encode(*gpu);
    const Values mean = decode(*gpu, payloads);
    EXPECT_TRUE(mean == decode(cpu, payloads)) << wave_entries;
    EXPECT_NEAR(relative_error(mean, gradient) / cpu_error, 1, 0.05) << wave_entries;
  }
}

TEST_F(CudaParity, TightFindsTheSameSizesOfRowsAndColumns) {
  const Shape shape = {135, 530};
  Values values = with_row_sizes(noise(135 * 530, 1), 530, {1, 0, 0.3, 6});
  for (size_t i = 0; i < values.size(); ++i) values[i] *= std::exp2(i % 530 % 5);
  Pair both = pair({"tight", shape}, DType::kFloat32);
  both.load(values);
  const Bytes own = both.gpu.encode({1});
  const Bytes reference = both.cpu.encode({1});
  const auto end = static_cast<ptrdiff_t>(TightLayout{135, 530, 1, 4}.scales());
  EXPECT_TRUE(std::equal(own.begin(), own.begin() + end, reference.begin()));
}

// More tiles than one block can place at once.
TEST_F(CudaParity, EntryDrawsEvenlyOverALongPiece) {
  constexpr int64_t kGap = 1000;
  constexpr int64_t kAtoms = 1100;
  Rig rig(engine(), concat("entry:s=", kAtoms), DType::kFloat32, {kAtoms * kGap});
  rig.input().fill(0x3f);
  const Bytes payload = rig.encode({1});
  ASSERT_NEAR(header_of(payload).atoms, kAtoms, 1);
  std::vector<SampledEntry> drawn(header_of(payload).atoms);
  std::memcpy(drawn.data(), &payload[sizeof(PieceHeader)], drawn.size() * sizeof(SampledEntry));
  // A tile draws within one atom of its share, and so do all the tiles before it together.
  for (size_t i = 0; i < drawn.size(); ++i) {
    ASSERT_NEAR(drawn[i].index, (i + 0.5) * kGap, 2.5 * kGap);
    ASSERT_TRUE(i == 0 || drawn[i].index > drawn[i - 1].index);
  }
}

TEST_F(CudaParity, EntriesOfManyRanksAddUp) {
  Pair both = pair({"entry:s=40", {4200}}, DType::kFloat32);
  both.load(noise(4200, 1));
  std::vector<Bytes> payloads;
  payloads.reserve(131);
  for (uint32_t rank = 0; rank < 131; ++rank) payloads.push_back(both.cpu.encode({1, rank}));
  both.expect_equal_decoding(payloads);
}

// An entry that is not certain is sent as the threshold, so that pins down every probability.
TEST_F(CudaParity, EntryFindsThePapersProbabilitiesForAnySpread) {
  constexpr int64_t kEntries = 20011;
  for (const double spread : {0.0, 1.0, 8.0}) {
    for (const char* method : {"entry:fraction=0.01", "entry:fraction=0.3", "entry:fraction=0.9"}) {
      SCOPED_TRACE(concat(method, " at a spread of ", spread));
      Values values = noise(kEntries, 1);
      for (double& value : values) value = std::copysign(std::exp2(spread * value), value);
      values = round_to(DType::kFloat32, values);
      const double budget = Method(method).options().fraction * kEntries;
      const Values chances = paper_probabilities(values, budget);
      Rig rig(engine(), method, DType::kFloat32, {kEntries});
      rig.load(values);
      const Bytes payload = rig.encode({1});
      EXPECT_NEAR(header_of(payload).atoms, budget, 1.5);
      const Values estimate = rig.decode(payload);
      for (int64_t i = 0; i < kEntries; ++i) {
        if (estimate[i] == 0) continue;
        ASSERT_NEAR(estimate[i] * chances[i] / values[i], 1, 1e-3) << i;
      }
    }
  }
}

// Each drawn triplet has the norm sigma / p, which shows that the basis is the SVD's.
TEST_F(CudaParity, EverySolverFindsTheSingularTriplets) {
  for (const Layer& layer : std::vector<Layer>{{"spectral:s=4", {2100, 18}},
                                               {"spectral:s=4", {33, 1100}},
                                               {"spectral:s=6", {70, 64}},
                                               {"spectral:s=6", {65, 90}},
                                               {"spectral:s=6", {900, 101}},
                                               {"spectral:s=64", {256, 260}},
                                               {"spectral:s=6,solver=svd", {270, 261}}}) {
    SCOPED_TRACE(concat(layer.method, " on ", spell(layer.shape)));
    const int64_t rows = layer.shape[0];
    const int64_t columns = layer.shape[1];
    const double budget = Method(layer.method).options().budget;
    const Values spectrum = power_law(std::min(rows, columns), 0.9);
    const Values chances = paper_probabilities(spectrum, budget);
    Rig rig(engine(), layer.method, DType::kFloat32, layer.shape);
    rig.load(matrix_with(spectrum, rows, columns, 1));
    const Bytes payload = rig.encode({1});
    const PieceHeader header = header_of(payload);
    ASSERT_EQ(header.atoms, budget);
    Values norms;
    for (int64_t atom = 0; atom < header.atoms; ++atom) {
      const Values left = floats_of(payload, atom * (rows + columns), rows);
      const Values right = floats_of(payload, atom * (rows + columns) + rows, columns);
      norms.push_back(std::ldexp(std::sqrt(dot(left, left) * dot(right, right)), header.exponent));
    }
    std::sort(norms.rbegin(), norms.rend());
    for (size_t k = 0; k < norms.size(); ++k) {
      EXPECT_NEAR(norms[k] * chances[k] / spectrum[k], 1, 2e-3) << k;
    }
  }
}

TEST_F(CudaParity, ALargeMatrixWithinItsBudgetIsRecovered) {
  for (const Layer& layer : std::vector<Layer>{{"spectral:s=3", {2100, 18}},
                                               {"spectral:s=3", {101, 900}},
                                               {"spectral:s=4", {1100, 129}},
                                               {"spectral:s=4", {129, 1100}},
                                               {"spectral:s=40", {170, 163}}}) {
    const Values matrix = matrix_with({5, 2, 1}, layer.shape[0], layer.shape[1], 1);
    Rig rig(engine(), layer.method, DType::kFloat32, layer.shape);
    rig.load(matrix);
    // The subspace route keeps a floor under its remainder.
    const bool subspace = std::min(layer.shape[0], layer.shape[1]) > 128;
    EXPECT_LE(relative_error(rig.estimate({1}), matrix), subspace ? 1e-4 : 1e-5)
        << layer.method << " on " << spell(layer.shape);
  }
}

// Blocks choose their scales apart, and their parts of the Gram matrix must still add up.
TEST_F(CudaParity, StretchesOfOneMatrixMayDifferInScale) {
  constexpr int64_t kRows = 6000;
  for (const double least : {0.0, 0x1p-100, 0x1p-52}) {
    Values matrix = matrix_with(power_law(8, 1), kRows, 8, 1);
    for (int64_t i = 0; i < kRows * 8; ++i) {
      matrix[i] *= i < 2048 * 8 ? least : i < 4096 * 8 ? 0x1p-38 : 0x1p-35;
    }
    Pair both = pair({"spectral:s=1", {kRows, 8}}, DType::kFloat32);
    both.load(matrix);
    // Whichever atom is drawn, it is sent with the nuclear norm.
    const Values own = both.gpu.estimate({1});
    const Values reference = both.cpu.estimate({1});
    EXPECT_NEAR(dot(own, own) / dot(reference, reference), 1, 1e-4) << least;
  }
}

TEST_F(CudaParity, AnEmptyBatchDoesNothing) {
  const std::unique_ptr<Batch> batch = engine().prepare({});
  EXPECT_EQ(batch->capacity(), 0U);
  EXPECT_TRUE(batch->encode(nullptr, {}, nullptr).empty());
  batch->decode({nullptr, 3, 0}, Combine::mean(3), nullptr);
}

TEST_F(CudaParity, AMisalignedPayloadIsRefused) {
  const auto batch = engine().prepare(cut_layer(Method().options(), DType::kFloat32, {9}, 1));
  const Memory memory(engine(), 256);
  EXPECT_THROW(batch->encode(memory.data(), {}, memory.data() + 68), InvalidArgument);
  EXPECT_THROW(batch->decode({memory.data(), 2, 72}, {}, memory.data()), InvalidArgument);
}

}  // namespace
}  // namespace atomo::test
