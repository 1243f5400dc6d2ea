// What every method's examples must pass, on every engine.
#include <cmath>

#include "methods/tight/method.h"
#include "support/examples.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

struct Case {
  const char* method;
  Shape shape;
  int64_t entries() const { return count_entries(shape); }
};

std::vector<Case> cases() {
  std::vector<Case> all;
  for (const Example& example : all_examples()) all.push_back({example.text, example.odd_shape});
  return all;
}

class EveryMethod : public EngineTest {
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

TEST(EveryMethodsExamples, ParseToOptionsThatItAloneOwns) {
  AllMethods::for_each([]<class Own>(Own) {
    EXPECT_FALSE(Own::examples().empty()) << Own::kNames[0];
    for (const Example& example : Own::examples()) {
      const Method method(example.text);
      EXPECT_TRUE(Method(method.str()) == method) << example.text;
      AllMethods::for_each([&]<class Other>(Other) {
        EXPECT_EQ(Other::owns(method.options()), (std::is_same_v<Own, Other>)) << example.text;
      });
    }
  });
}

TEST_F(EveryMethod, AScalarIsExact) {
  for (const Case& own : cases()) {
    Rig rig(engine(), own.method, DType::kFloat32, {});
    rig.load({-1.5});
    // `entry` at a tenth of one entry keeps it one time in ten.
    const double estimate = rig.estimate({1})[0];
    if (const MethodOptions options = Method(own.method).options();
        options.fraction > 0 && !TightMethod::owns(options)) {
      EXPECT_TRUE(estimate == 0 || std::abs(estimate + 1.5 / options.fraction) < 1e-3) << estimate;
    } else {
      // `tight` shifts its Gram matrix, and a GPU multiplies in TF32. The residual takes the rest.
      EXPECT_NEAR(estimate, -1.5, TightMethod::owns(options) ? 1e-3 : 1e-5) << own.method;
    }
  }
}

TEST_F(EveryMethod, ASeedRepeatsWhateverTheBufferHeld) {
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

TEST_F(EveryMethod, PiecesInOneBatchAreCodedAsEachAlone) {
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

TEST_F(EveryMethod, SeveralPayloadsDecodeToTheirWeightedSum) {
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

TEST_F(EveryMethod, ZerosStayZero) {
  each_case([](Rig& rig, const Case& own, DType /*dtype*/) {
    Values values(own.entries());
    values[1] = -0.0;
    rig.load(values);
    EXPECT_TRUE(rig.estimate({1}) == values);
  });
}

// A power of two changes no draw, so the estimate has to scale with the gradient.
TEST_F(EveryMethod, TinyAndHugeGradientsAreCodedLikeOrdinaryOnes) {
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

TEST_F(EveryMethod, TheLeastDenormalsStayFiniteAndSmall) {
  each_case([](Rig& rig, const Case& own, DType dtype) {
    Values values = noise(own.entries(), 1);
    for (double& value : values) value = std::rint(value) * limits_of(dtype).least;
    rig.load(values);
    const Values estimate = rig.estimate({1});
    EXPECT_TRUE(all_finite(estimate));
    EXPECT_LE(max_magnitude(estimate), own.entries() * max_magnitude(values));
  });
}

TEST_F(EveryMethod, AMeanAtTheLimitStaysFinite) {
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

TEST_F(EveryMethod, AnInfOrNanSurvivesAndLeavesNoTrace) {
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
      if (!non_finite_flags_piece(Method(own.method))) continue;
      EXPECT_TRUE(std::all_of(mean.begin(), mean.end(), [](double v) { return std::isnan(v); }));
    }
    rig.load(values);
    EXPECT_TRUE(rig.encode({1}) == clean);
  });
}

}  // namespace
}  // namespace atomo::test
