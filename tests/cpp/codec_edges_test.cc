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

// One for each way through an encoder.
std::vector<Case> cases() {
  return {{"dense", {301}},
          {"qsgd", {1301}},
          {"qsgd:bits=3,block=37,norm=l2", {1301}},
          {"qsgd:levels=1000", {301}},
          {"qsgd:levels=15,block=0,norm=l2,coding=elias", {301}},
          {"lq:q=3", {1301}},
          {"terngrad", {301}},
          {"entry", {301}},
          {"entry:draw=independent", {301}},
          {"hadamard", {1301}},
          {"hadamard:bits=1,feedback=on", {301}},
          {"fourier", {301}},
          {"fourier:fraction=0.5,bits=3", {301}},
          {"lowrank:rank=2", {5, 3, 3, 3}},
          {"lowrank:rank=1,bits=32", {19, 16}},
          {"tight", {13, 21}},
          {"spectral:bits=5", {33, 7}},
          {"spectral", {5, 3, 3, 3}},
          {"spectral:s=2.5,draw=independent", {7, 33}},
          {"spectral:solver=svd", {21, 6}},
          {"spectral:s=2.5", {129, 131}}};
}

class CodecEdges : public EngineTest {
 protected:
  /// Calls `body(rig, case, dtype)`. The subspace route is slow where a device is emulated, and
  /// takes float32 and bfloat16 alone there.
  template <class Body>
  void each_case(const Body& body) const {
    for (const Case& own : cases()) {
      for (const DType dtype : dtypes()) {
        const bool spared = dtype == DType::kFloat16 || dtype == DType::kFloat64;
        if (spared && own.entries() > 10000 && trials() < 100) continue;
        SCOPED_TRACE(concat(own.method, " on ", name_of(dtype), " ", spell(own.shape)));
        Rig rig(engine(), own.method, dtype, own.shape, 1);
        body(rig, own, dtype);
      }
    }
  }
};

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

TEST_F(CodecEdges, AScalarIsExact) {
  for (const Case& own : cases()) {
    Rig rig(engine(), own.method, DType::kFloat32, {});
    rig.load({-1.5});
    // `entry` at a tenth of one entry keeps it one time in ten.
    const double estimate = rig.estimate({1})[0];
    if (const MethodOptions options = Method(own.method).options();
        options.fraction > 0 && !is_tight(options)) {
      EXPECT_TRUE(estimate == 0 || std::abs(estimate + 1.5 / options.fraction) < 1e-3) << estimate;
    } else {
      EXPECT_NEAR(estimate, -1.5, 1e-5) << own.method;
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

TEST_F(CodecEdges, ASeedRepeatsWhateverTheBufferHeld) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    const Values values = noise(own.entries(), 1);
    rig.load(values);
    rig.payload().fill(0x00);
    const Bytes first = rig.encode({1, 2, 3});
    // Another tensor in between changes what the engine's own scratch memory holds.
    rig.load(scaled(noise(own.entries(), 2), 100));
    rig.encode({4});
    rig.load(values);
    rig.payload().fill(0xff);
    EXPECT_TRUE(rig.encode({1, 2, 3}) == first);
    EXPECT_TRUE(rig.input().read() == to_bytes(values, dtype));
  });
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

TEST_F(CodecEdges, PiecesInOneBatchAreCodedAsEachAlone) {
  std::vector<Piece> pieces;
  Bytes tensors;
  uint32_t parameter = 0;
  for (const Case& own : cases()) {
    const DType dtype = dtypes()[++parameter % dtypes().size()];
    tensors.resize(round_up(tensors.size(), size_of(dtype)), std::byte{0xff});
    const int64_t count = own.entries() > 10000 ? 1 : 2;
    for (Piece piece : cut_layer(Method(own.method).options(), dtype, own.shape, count)) {
      piece.offset += std::ssize(tensors);
      piece.parameter = parameter;
      pieces.push_back(piece);
    }
    const Bytes bytes = to_bytes(noise(own.entries(), parameter), dtype);
    tensors.insert(tensors.end(), bytes.begin(), bytes.end());
  }
  std::reverse(pieces.begin(), pieces.end());  // A batch need not follow its memory's order.
  Memory input(engine(), tensors.size());
  input.write(tensors);

  // Returns two ranks' payloads, and writes their mean.
  const auto run = [&](const std::vector<Piece>& some, Memory& output) {
    const std::unique_ptr<Batch> batch = engine().prepare(some);
    Memory room(engine(), 2 * batch->capacity());
    std::array<Bytes, 2> payloads;
    for (uint32_t rank = 0; rank < 2; ++rank) {
      const size_t start = rank * batch->capacity();
      const auto sizes = batch->encode(input.data(), {5, rank}, room.data() + start);
      EXPECT_EQ(sizes.size(), some.size());
      const size_t end = std::accumulate(sizes.begin(), sizes.end(), start);
      const Bytes all = room.read();
      payloads[rank].assign(all.data() + start, all.data() + end);
    }
    batch->decode({room.data(), 2, batch->capacity()}, Combine::mean(2), output.data());
    output.read();  // Waits for the device, before the payloads are freed.
    return payloads;
  };
  Memory together(engine(), tensors.size());
  Memory apart(engine(), tensors.size());
  std::array<Bytes, 2> joined;
  for (const Piece& piece : pieces) {
    const std::array<Bytes, 2> alone = run({piece}, apart);
    for (const int r : {0, 1}) joined[r].insert(joined[r].end(), alone[r].begin(), alone[r].end());
  }
  EXPECT_TRUE(run(pieces, together) == joined);
  EXPECT_TRUE(together.read() == apart.read());
}

TEST_F(CodecEdges, SeveralPayloadsDecodeToTheirWeightedSum) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    std::vector<Bytes> payloads;
    Values sum(own.entries());
    for (const double scale : {1.0, 0.0, 9.0}) {
      rig.load(scaled(noise(own.entries(), payloads.size()), scale));
      payloads.push_back(rig.encode({1, static_cast<uint32_t>(payloads.size())}));
      add_to(sum, rig.decode(payloads.back()));
    }
    const double tolerance = 2 * limits_of(dtype).rounding + 1e-6;
    EXPECT_LE(relative_error(rig.decode(payloads, Combine::sum()), sum), tolerance);
    EXPECT_LE(relative_error(rig.decode(payloads, Combine::mean(3)), scaled(sum, 1.0 / 3)),
              tolerance);
  });
}

TEST_F(CodecEdges, ZerosStayZero) {
  each_case([](Rig& rig, const Case& own, DType /*dtype*/) {
    Values values(own.entries());
    values[1] = -0.0;
    rig.load(values);
    EXPECT_TRUE(rig.estimate({1}) == values);
  });
}

// A power of two changes no draw, so the estimate has to scale with the gradient.
TEST_F(CodecEdges, TinyAndHugeGradientsAreCodedLikeOrdinaryOnes) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    // Whole numbers stay exact as denormals. One triplet is certain, whatever the rounding.
    Values values = noise(own.entries(), 1);
    const bool spectral = Method(own.method).needs_shape();
    const int64_t columns = fold(own.shape, Method(own.method).options().fold).columns;
    for (int64_t i = 0; i < own.entries(); ++i) {
      values[i] =
          spectral ? (i / columns % 7 - 3) * (i % columns % 5 + 1) : std::rint(values[i] * 4);
    }
    rig.load(values);
    const Values ordinary = rig.estimate({1});
    const Limits limits = limits_of(dtype);
    for (const double unit : {limits.least * 0x1p12, std::exp2(std::ilogb(limits.largest) - 10)}) {
      rig.load(scaled(values, unit));
      Values estimate = rig.estimate({1});
      for (double& value : estimate) value /= unit;
      EXPECT_LE(relative_error(estimate, ordinary), 0.01) << unit;
    }
  });
}

TEST_F(CodecEdges, TheLeastDenormalsStayFiniteAndSmall) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    Values values = noise(own.entries(), 1);
    for (double& value : values) value = std::rint(value) * limits_of(dtype).least;
    rig.load(values);
    const Values estimate = rig.estimate({1});
    EXPECT_TRUE(all_finite(estimate));
    EXPECT_LE(max_magnitude(estimate), own.entries() * max_magnitude(values));
  });
}

TEST_F(CodecEdges, AMeanAtTheLimitStaysFinite) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    Values signs = noise(own.entries(), 1);
    for (double& value : signs) value = std::copysign(1.0, value);
    rig.load(scaled(signs, limits_of(dtype).largest));
    const std::vector<Bytes> payloads = {rig.encode({1, 0}), rig.encode({1, 1}),
                                         rig.encode({1, 2})};
    for (Values mean : {rig.decode(payloads[0]), rig.decode(payloads, Combine::mean(3))}) {
      EXPECT_TRUE(all_finite(mean));
      for (double& value : mean) value /= limits_of(dtype).largest;
      EXPECT_GT(dot(mean, signs), 0);
    }
    // A sum that truly overflows has to say so, for loss scaling to skip the step.
    EXPECT_FALSE(all_finite(rig.decode(std::vector(64, payloads[0]), Combine::sum())));
  });
}

TEST_F(CodecEdges, AnInfOrNanSurvivesAndLeavesNoTrace) {
  each_case([](Rig& rig, const Case& own, DType /*dtype*/) {
    const Values values = noise(own.entries(), 1);
    rig.load(values);
    const Bytes clean = rig.encode({1});
    const std::array<std::pair<int64_t, double>, 3> faults = {
        {{0, NAN}, {own.entries() / 2, HUGE_VAL}, {own.entries() - 1, -HUGE_VAL}}};
    for (const auto& [where, fault] : faults) {
      Values spoiled = values;
      spoiled[where] = fault;
      rig.load(spoiled);
      const Values mean = rig.decode({clean, rig.encode({1}), clean}, Combine::mean(3));
      EXPECT_FALSE(std::isfinite(mean[where])) << fault;
    }
    rig.load(values);
    EXPECT_TRUE(rig.encode({1}) == clean);
  });
}

}  // namespace
}  // namespace atomo::test
