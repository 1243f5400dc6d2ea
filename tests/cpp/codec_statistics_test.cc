// Every method is unbiased, and has the variance that the paper gives it.
#include <cmath>
#include <random>

#include "support/moments.h"
#include "support/paper.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

// Magnitudes spread widely enough that Algorithm 1 makes some entries certain, with some zeros.
Values gradient(int64_t count, DType dtype) {
  Values values = noise(count, 1);
  const Values spread = noise(count, 2);
  for (int64_t i = 0; i < count; ++i) values[i] *= i % 17 == 3 ? 0 : std::exp(spread[i]);
  return round_to(dtype, values);
}

class CodecStatistics : public EngineTest {
 protected:
  /// Takes successive steps, as training does. `gain` plants an error of scale.
  Moments measure(std::string_view method, DType dtype, const Shape& shape, const Values& values,
                  double gain = 1) const {
    Rig rig(engine(), method, dtype, shape);
    rig.load(values);
    Moments moments(round_to(dtype, values), dtype);
    for (int trial = 0; trial < trials(); ++trial) {
      moments.add(scaled(rig.estimate({11, 0, static_cast<uint64_t>(trial)}), gain));
    }
    return moments;
  }

  void check_entrywise(std::string_view method, DType dtype, int64_t entries) const {
    SCOPED_TRACE(concat(method, " on ", name_of(dtype)));
    const Values values = gradient(entries, dtype);
    const Moments moments = measure(method, dtype, {entries}, values);
    EXPECT_EQ(moments.check_unbiased(), "");
    EXPECT_EQ(moments.check_variance(entrywise_variance(Method(method), values)), "");
  }

  /// `matrix` is what the method should fold `shape` into. Any other has other singular values.
  void check_spectral(std::string_view method, DType dtype, const Shape& shape,
                      Matrix matrix) const {
    SCOPED_TRACE(concat(method, " on ", name_of(dtype), " ", spell(shape)));
    const Values spectrum = power_law(std::min(matrix.rows, matrix.columns), 1.2);
    const Moments moments =
        measure(method, dtype, shape, matrix_with(spectrum, matrix.rows, matrix.columns, 3));
    EXPECT_EQ(moments.check_unbiased(), "");
    EXPECT_EQ(
        moments.check_variance(sparsified_variance(spectrum, Method(method).options().budget)), "");
  }
};

TEST_F(CodecStatistics, QuantisersFollowThePaper) {
  for (const char* method :
       {"qsgd:bits=2", "qsgd:bits=3,block=37", "qsgd:bits=4", "qsgd:bits=5,norm=l2",
        "qsgd:bits=6,block=0", "qsgd:bits=7,block=3", "qsgd:bits=8,block=1000", "qsgd:levels=5",
        "qsgd:levels=128", "qsgd:levels=1000,block=0,norm=l2", "qsgd:levels=32767,block=0",
        "qsgd:levels=15,block=0,norm=l2,coding=elias", "qsgd:levels=300,block=50,coding=elias",
        "lq:q=1,block=16", "lq:q=2", "lq:q=3", "lq:q=1.5,block=33", "terngrad",
        "terngrad:block=64"}) {
    check_entrywise(method, DType::kFloat32, 1101);
  }
}

TEST_F(CodecStatistics, EntryFollowsThePaper) {
  for (const char* method :
       {"entry", "entry:fraction=0.6", "entry:s=7.5", "entry:s=1", "entry:fraction=1",
        "entry:draw=independent", "entry:s=300,draw=independent"}) {
    check_entrywise(method, DType::kFloat32, 1101);
  }
}

TEST_F(CodecStatistics, SpectralFollowsThePaper) {
  for (const char* method :
       {"spectral:s=1", "spectral:s=3", "spectral:s=2.5", "spectral:s=0.5", "spectral:s=8",
        "spectral:s=3,draw=independent", "spectral:s=3,solver=svd"}) {
    check_spectral(method, DType::kFloat32, {40, 12}, {40, 12});
  }
  check_spectral("spectral:s=3", DType::kFloat32, {11, 53}, {11, 53});
  check_spectral("spectral:s=3,solver=svd,draw=independent", DType::kFloat32, {11, 53}, {11, 53});
}

TEST_F(CodecStatistics, SpectralFoldsAnyLayer) {
  const std::vector<std::pair<Shape, Matrix>> paper = {
      {{8, 6, 3, 3}, {24, 18}},  {{5, 3, 3, 3}, {15, 9}},   // An odd number of filters.
      {{12, 10, 1, 1}, {60, 2}}, {{16, 1, 3, 3}, {16, 9}},  // 1x1, and depthwise.
      {{6, 4, 5}, {12, 10}},     {{37}, {37, 1}}};
  for (const auto& [shape, matrix] : paper) {
    check_spectral("spectral:s=1.5", DType::kFloat32, shape, matrix);
  }
  const std::vector<std::pair<Shape, Matrix>> rows = {
      {{5, 3, 3, 3}, {5, 27}}, {{12, 10, 1, 1}, {12, 10}}, {{16, 1, 3, 3}, {16, 9}}};
  for (const auto& [shape, matrix] : rows) {
    check_spectral("spectral:s=2,shape=rows", DType::kFloat32, shape, matrix);
  }
}

TEST_F(CodecStatistics, EveryDTypeFollowsThePaper) {
  for (const DType dtype : dtypes().subspan(1)) {
    for (const char* method : {"dense", "qsgd", "lq", "qsgd:bits=3,coding=elias", "entry"}) {
      check_entrywise(method, dtype, 601);
    }
    check_spectral("spectral", dtype, {8, 6, 3, 3}, {24, 18});
    check_spectral("spectral", dtype, {9, 30}, {9, 30});
  }
}

TEST_F(CodecStatistics, SubspaceRouteIsUnbiasedAndNearTheExactVariance) {
  const std::vector<std::pair<const char*, Shape>> cases = {
      {"spectral:s=1", {131, 150}},
      {"spectral:s=0.5", {150, 131}},
      {"spectral:s=2.5", {150, 131}},
      {"spectral:s=16", {131, 150}},
      {"spectral:s=4,draw=independent", {131, 150}}};
  // The two spectra put most of the nuclear norm within the subspace, and outside it.
  for (size_t i = 0; i < cases.size(); ++i) {
    const auto& [method, shape] = cases[i];
    SCOPED_TRACE(method);
    const MethodOptions options = Method(method).options();
    ASSERT_EQ(
        std::get<SpectralLayout>(cut_layer(options, DType::kFloat32, shape, 1)[0].layout).route,
        SpectralRoute::kSubspace);
    const Values spectrum = power_law(131, i % 2 == 0 ? 1.2 : 0.5);
    const Moments moments =
        measure(method, DType::kFloat32, shape, matrix_with(spectrum, shape[0], shape[1], i));
    EXPECT_EQ(moments.check_unbiased(), "");
    EXPECT_EQ(moments.check_variance_at_most(1.5 * sparsified_variance(spectrum, options.budget)),
              "");
  }
}

// Ranks that shared their random words would not gain from averaging.
TEST_F(CodecStatistics, RanksDrawIndependently) {
  const Values values = gradient(601, DType::kFloat32);
  for (const char* method : {"qsgd", "entry:draw=independent"}) {
    Rig rig(engine(), method, DType::kFloat32, {601});
    rig.load(values);
    Moments moments(values, DType::kFloat32);
    for (uint64_t seed = 0; seed < static_cast<uint64_t>(trials()); ++seed) {
      moments.add(rig.decode({rig.encode({seed, 0}), rig.encode({seed, 1})}, Combine::mean(2)));
    }
    EXPECT_EQ(moments.check_unbiased(), "") << method;
    EXPECT_EQ(moments.check_variance(entrywise_variance(Method(method), values) / 2), "") << method;
  }
}

TEST_F(CodecStatistics, TheCheckCatchesAScaleErrorOfTwoPercent) {
  const Values values = gradient(1101, DType::kFloat32);
  const Values matrix = matrix_with(power_law(12, 3), 40, 12, 3);
  for (const double gain : {0.98, 1.0, 1.02}) {
    for (const Moments& moments :
         {measure("qsgd:bits=6", DType::kFloat32, {1101}, values, gain),
          measure("entry:fraction=0.5", DType::kFloat32, {1101}, values, gain),
          measure("spectral", DType::kFloat32, {40, 12}, matrix, gain)}) {
      EXPECT_EQ(moments.check_unbiased().empty(), gain == 1) << gain;
    }
  }
}

TEST_F(CodecStatistics, TheCheckCatchesWrongRoundingAndAWrongVariance) {
  constexpr double kStep = 0.25;
  const Values values = noise(1101, 5);
  const auto round_with = [&](double (*chance_of_up)(double)) {
    std::mt19937_64 generator(1);
    Moments moments(values, DType::kFloat32);
    for (int trial = 0; trial < trials(); ++trial) {
      Values estimate = values;
      for (double& value : estimate) {
        const double below = std::floor(value / kStep);
        const bool up = generator() * 0x1p-64 < chance_of_up(value / kStep - below);
        value = (below + (up ? 1 : 0)) * kStep;
      }
      moments.add(estimate);
    }
    return moments;
  };
  const Moments right = round_with([](double part) { return part; });
  EXPECT_EQ(right.check_unbiased(), "");
  EXPECT_NE(round_with([](double part) { return 1 - part; }).check_unbiased(), "");
  EXPECT_NE(round_with([](double part) { return std::round(part); }).check_unbiased(), "");
  EXPECT_NE(round_with([](double part) { return part * part; }).check_unbiased(), "");
  EXPECT_NE(right.check_variance(1.2 * right.variance()), "");
  EXPECT_NE(right.check_variance_at_most(0.8 * right.variance()), "");
}

TEST_F(CodecStatistics, TheCheckCatchesTruncation) {
  const Values spectrum = power_law(12, 0.5);
  const Values matrix = matrix_with(spectrum, 40, 12, 3);
  Rig rig(engine(), "spectral:s=3", DType::kFloat32, {40, 12});
  // The same seed gives the same singular vectors, so this is the leading half of the matrix.
  rig.load(matrix_with({spectrum.begin(), spectrum.begin() + 6}, 40, 12, 3));
  Moments moments(matrix, DType::kFloat32);
  for (int trial = 0; trial < trials(); ++trial) {
    moments.add(rig.estimate({11, 0, static_cast<uint64_t>(trial)}));
  }
  EXPECT_NE(moments.check_unbiased(), "");
}

}  // namespace
}  // namespace atomo::test
