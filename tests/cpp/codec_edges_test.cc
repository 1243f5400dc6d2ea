// What holds of every single payload: its memory, its bytes, and values at the types' limits.
#include <cmath>

#include "support/rig.h"

namespace atomo::test {
namespace {

struct Case {
  const char* method;
  Shape shape;
  int64_t entries() const { return count_entries(shape); }
};

using CodecEdges = EngineTest;

TEST_F(CodecEdges, QuantisersStayWithinALevelAtEveryLengthAndOffset) {
  std::vector<int64_t> lengths(40);
  std::iota(lengths.begin(), lengths.end(), 1);
  lengths.insert(lengths.end(), {63, 65, 127, 128, 129, 511, 513, 1023, 1024, 1025, 2049});
  for (const char* method : {"qsgd:bits=2", "qsgd:bits=4", "qsgd:bits=5,block=7", "qsgd:bits=8",
                             "qsgd:levels=300,block=0", "qsgd:bits=3,coding=elias"}) {
    for (const int64_t length : lengths) {
      const DType dtype = dtypes()[length / 2 % dtypes().size()];
      SCOPED_TRACE(concat(method, " on ", length, " of ", name_of(dtype)));
      const Values values = round_to(dtype, noise(length, length));
      Rig rig(engine(), method, dtype, {length}, length % 5);
      rig.load(values);
      Values error = rig.estimate({1});
      ASSERT_TRUE(all_finite(error));
      add_to(error, values, -1);
      const double level = 1.0001 / Method(method).options().levels + limits_of(dtype).rounding;
      EXPECT_LE(max_magnitude(error), level * max_magnitude(values));
    }
  }
}

TEST_F(CodecEdges, AFullBudgetIsExactAtEveryLengthAndOffset) {
  for (int64_t length = 1; length <= 40; ++length) {
    const int64_t other = 1 + length % 6;
    for (const Case& own : std::vector<Case>{{"dense", {length}},
                                             {"entry:fraction=1", {length}},
                                             {"entry:s=99,draw=independent", {length}},
                                             {"spectral:s=6", {length, other}},
                                             {"spectral:s=6", {other, length}}}) {
      const DType dtype = dtypes()[length / 2 % dtypes().size()];
      SCOPED_TRACE(concat(own.method, " on ", name_of(dtype), " ", spell(own.shape)));
      const Values values = round_to(dtype, noise(own.entries(), length));
      Rig rig(engine(), own.method, dtype, own.shape, length % 5);
      rig.load(values);
      EXPECT_LE(relative_error(rig.estimate({1}), values), own.shape.size() == 2 ? 1e-5 : 0);
    }
  }
}

TEST_F(CodecEdges, ALowRankMatrixIsRecovered) {
  for (const Case& own : std::vector<Case>{{"spectral:s=3", {60, 18}},
                                           {"spectral:s=3", {18, 60}},
                                           {"spectral:s=3,solver=svd", {60, 18}},
                                           {"spectral:s=3,solver=svd", {18, 600}},
                                           {"spectral:s=4,draw=independent", {60, 18}},
                                           {"spectral:s=4", {140, 131}}}) {
    const Values matrix = matrix_with({5, 2, 1}, own.shape[0], own.shape[1], 1);
    Rig rig(engine(), own.method, DType::kFloat32, own.shape);
    rig.load(matrix);
    for (uint64_t seed = 0; seed < 3; ++seed) {
      EXPECT_LE(relative_error(rig.estimate({seed}), matrix), 1e-3) << own.method;
    }
  }
}

TEST_F(CodecEdges, AFixedDrawKeepsItsBudgetRoundedEitherWay) {
  for (const char* name : {"spectral", "entry"}) {
    for (const double budget : {0.4, 1.0, 2.5, 3.0}) {
      Rig rig(engine(), concat(name, ":s=", budget), DType::kFloat32, {20, 9});
      rig.load(noise(180, 1));
      const size_t size = rig.payload().size();
      for (uint64_t seed = 0; seed < static_cast<uint64_t>(trials() / 4); ++seed) {
        const Bytes payload = rig.encode({seed});
        ASSERT_EQ(payload.size(), size);
        ASSERT_LE(header_of(payload).atoms, std::ceil(budget)) << name;
        ASSERT_GE(header_of(payload).atoms, std::floor(budget)) << name;
      }
    }
  }
}

TEST_F(CodecEdges, EveryPartOfTheKeyChangesTheDraw) {
  const Piece plain = cut_layer(Method("qsgd").options(), DType::kFloat32, {256}, 1)[0];
  Memory input(engine(), plain.dense_bytes());
  input.write(to_bytes(noise(256, 1), DType::kFloat32));
  const auto encode = [&](RngContext rng_context, uint32_t parameter, uint32_t index,
                          uint64_t first_step) {
    const Piece piece = {plain.layout, plain.dtype, plain.entries, 0, parameter, index, first_step};
    const std::unique_ptr<Batch> batch = engine().prepare({piece});
    Memory payload(engine(), batch->capacity());
    batch->encode(input.data(), rng_context, payload.data());
    return payload.read();
  };
  constexpr uint64_t kHigh = uint64_t{1} << 32;
  const std::vector<Bytes> payloads = {encode({}, 0, 0, 0),        encode({1}, 0, 0, 0),
                                       encode({kHigh}, 0, 0, 0),   encode({0, 1}, 0, 0, 0),
                                       encode({0, 0, 1}, 0, 0, 0), encode({0, 0, kHigh}, 0, 0, 0),
                                       encode({}, 1, 0, 0),        encode({}, 0, 1, 0)};
  for (size_t i = 0; i < payloads.size(); ++i) {
    EXPECT_EQ(std::count(payloads.begin(), payloads.end(), payloads[i]), 1) << i;
  }
  EXPECT_TRUE(encode({0, 0, 2}, 0, 0, 3) == encode({0, 0, 5}, 0, 0, 0));
}

}  // namespace
}  // namespace atomo::test
