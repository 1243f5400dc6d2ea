// Rounded outer products: `lowrank`, and `spectral` below 32 bits.
#include <cmath>

#include "support/moments.h"
#include "support/paper.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

Values outer(const Values& left, const Values& right) {
  Values matrix;
  for (const double l : left) {
    for (const double r : right) matrix.push_back(l * r);
  }
  return matrix;
}

class CodecFactors : public EngineTest {
 protected:
  /// `lowrank` at rank 4, with a warm start that is cold at first.
  struct Warm {
    Warm(Engine& engine, std::string_view method, const Shape& shape)
        : start(engine, 4 * shape[1] * sizeof(float)),
          rig(engine, method, DType::kFloat32, shape, 0, reinterpret_cast<float*>(start.data())) {
      start.fill(0);
    }

    double error(const Values& matrix, uint64_t step) {
      rig.load(matrix);
      return relative_error(rig.estimate({1, 0, step}), matrix);
    }

    Memory start;
    Rig rig;
  };

  Moments measure(std::string_view method, const Shape& shape, const Values& values) const {
    Rig rig(engine(), method, DType::kFloat32, shape);
    rig.load(values);
    Moments moments(round_to(DType::kFloat32, values), DType::kFloat32);
    const int count = std::ssize(values) > 10000 ? trials() / 2 : trials();
    for (int trial = 0; trial < count; ++trial) {
      moments.add(rig.estimate({11, 0, static_cast<uint64_t>(trial)}));
    }
    return moments;
  }
};

TEST_F(CodecFactors, LowRankRecoversAMatrixWithinItsRank) {
  for (const Shape& shape : {Shape{3, 3}, {37, 5}, {9, 1100}, {270, 48}}) {
    for (const Values& spectrum : {Values{1}, {5, 2, 1}}) {
      const Values matrix = matrix_with(spectrum, shape[0], shape[1], 1);
      for (const auto& [method, most] : {std::pair{"lowrank:bits=32", 1e-4},
                                         {"lowrank:rank=5,bits=8", 0.02},
                                         {"lowrank:rank=3", 0.25}}) {
        Rig rig(engine(), method, DType::kFloat32, shape);
        rig.load(matrix);
        EXPECT_LE(relative_error(rig.estimate({1}), matrix), most) << method << spell(shape);
      }
    }
  }
}

// By Eckart and Young, the least error is that of the singular values left out.
TEST_F(CodecFactors, LowRankNearsTheLeastErrorAsItWarms) {
  const Values spectrum = power_law(30, 0.6);
  const Values tail(spectrum.begin() + 4, spectrum.end());
  const double least = std::sqrt(dot(tail, tail) / dot(spectrum, spectrum));
  const Values matrix = matrix_with(spectrum, 30, 70, 1);
  Warm warm(engine(), "lowrank:bits=32", {30, 70});
  const double cold = warm.error(matrix, 0);
  EXPECT_LE(cold, 1.1 * least);
  double last = cold;
  // The warm start holds at any scale.
  for (int step = 1; step < 12; ++step)
    last = warm.error(scaled(matrix, std::exp2(step % 3 * 50 - 50)), step);
  EXPECT_GE(last, least * (1 - 1e-5));
  EXPECT_LE(last, least * 1.002);
  EXPECT_GT(cold, least * 1.002);
}

TEST_F(CodecFactors, LowRankShrinksAnyInputAtAnyBits) {
  Values spikes(20 * 33);
  for (size_t i = 0; i < spikes.size(); i += 34) spikes[i] = std::exp2(i % 5);
  const std::vector<Values> matrices = {noise(20 * 33, 1), Values(20 * 33, 1), spikes,
                                        matrix_with({1, 1e-7}, 20, 33, 1)};
  for (const int bits : {2, 3, 7}) {
    Warm warm(engine(), concat("lowrank:bits=", bits), {20, 33});
    for (const Values& matrix : matrices) {
      warm.rig.load(matrix);
      const Values estimate = warm.rig.estimate({1});
      EXPECT_LT(relative_error(estimate, matrix), 0.99) << bits;
      // The weights are those of least squares, so the error is orthogonal to the estimate.
      EXPECT_NEAR(dot(estimate, matrix) / dot(estimate, estimate), 1, 0.01) << bits;
    }
  }
}

TEST_F(CodecFactors, LowRankKeepsItsWarmStartThroughZerosAndNans) {
  Warm warm(engine(), "lowrank", {20, 33});
  Values matrix = noise(20 * 33, 1);
  warm.error(matrix, 0);
  const Bytes before = warm.start.read();
  const Values vectors = from_bytes(before, DType::kFloat32);
  EXPECT_NEAR(dot(vectors, vectors), 4, 1e-4);
  matrix[77] = NAN;
  warm.error(matrix, 1);
  warm.error(Values(20 * 33), 2);
  EXPECT_TRUE(warm.start.read() == before);
}

TEST_F(CodecFactors, LowRankFindsAtomsOrthogonalToItsWarmStart) {
  Values early = noise(20 * 32, 1);
  Values late = matrix_with({2, 1}, 20, 32, 1);
  for (size_t i = 0; i < early.size(); ++i) (i % 2 == 0 ? early : late)[i] = 0;
  Warm warm(engine(), "lowrank:bits=32", {20, 32});
  warm.error(early, 0);
  EXPECT_LE(warm.error(late, 1), 1e-4);
}

// A few loud rows of noise would take all of `lowrank`'s atoms.
TEST_F(CodecFactors, TightHearsQuietRowsAndColumns) {
  constexpr int64_t kSide = 48;
  constexpr int64_t kLoud = 8;
  for (const bool in_rows : {true, false}) {
    const auto is_loud = [&](size_t i) { return (in_rows ? i / kSide : i % kSide) < kLoud; };
    const Values loud = noise(kSide * kSide, 3);
    Values matrix = outer(noise(kSide, 1), noise(kSide, 2));
    for (size_t i = 0; i < matrix.size(); ++i) matrix[i] = is_loud(i) ? 6 * loud[i] : matrix[i];
    const auto quiet_error = [&](const char* method) {
      Rig rig(engine(), method, DType::kFloat32, {kSide, kSide});
      rig.load(matrix);
      Values estimate = rig.estimate({1});
      Values quiet = matrix;
      for (size_t i = 0; i < matrix.size(); ++i) {
        if (is_loud(i)) estimate[i] = quiet[i] = 0;
      }
      return relative_error(estimate, quiet);
    };
    EXPECT_LT(quiet_error("tight:ratio=50"), 0.35) << in_rows;
    EXPECT_GT(quiet_error("lowrank:rank=2"), 0.6) << in_rows;
  }
}

// The factors are equal, so any noise that they shared would bias the diagonal.
TEST_F(CodecFactors, SpectralRoundsItsTwoFactorsIndependently) {
  const Values factor = noise(21, 1);
  const double norm = dot(factor, factor);
  for (const int bits : {2, 5}) {
    const double added = entrywise_variance(Method(concat("qsgd:bits=", bits)), factor);
    const Moments moments =
        measure(concat("spectral:s=1,bits=", bits), {21, 21}, outer(factor, factor));
    EXPECT_EQ(moments.check_unbiased(), "") << bits;
    EXPECT_EQ(moments.check_variance(added * (2 * norm + added)), "") << bits;
  }
}

TEST_F(CodecFactors, RoundedSpectralIsUnbiasedOnEveryRoute) {
  struct Case {
    const char* method;
    Shape shape;
    double most;  ///< Over the variance of the exact triplets, unrounded.
  };
  for (const Case& own : std::vector<Case>{{"spectral:bits=4", {300, 12}, 1.1},
                                           {"spectral:bits=5,draw=independent", {11, 53}, 1.1},
                                           {"spectral:bits=6,solver=svd", {11, 53}, 1.1},
                                           {"spectral:s=2.5,bits=3", {131, 150}, 4}}) {
    const Values spectrum = power_law(std::min(own.shape[0], own.shape[1]), 1.2);
    const Moments moments =
        measure(own.method, own.shape, matrix_with(spectrum, own.shape[0], own.shape[1], 3));
    const double exact = sparsified_variance(spectrum, Method(own.method).options().budget);
    EXPECT_EQ(moments.check_unbiased(), "") << own.method;
    EXPECT_EQ(moments.check_variance_at_most(own.most * exact), "") << own.method;
  }
}

}  // namespace
}  // namespace atomo::test
