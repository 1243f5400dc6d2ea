// Rows stay apart under every method, and `rows` pays for those in use alone.
#include <cmath>

#include "methods/rows/layout.h"
#include "support/moments.h"
#include "support/paper.h"
#include "support/rig.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

struct Layer {
  const char* method;
  Shape shape;

  std::string name() const { return concat(method, " on ", spell(shape)); }
};

class CodecRows : public EngineTest {
 protected:
  Moments measure(const Layer& layer, const Values& values) const {
    Rig rig(engine(), layer.method, DType::kFloat32, layer.shape);
    rig.load(values);
    Moments moments(round_to(DType::kFloat32, values), DType::kFloat32);
    for (int trial = 0; trial < trials(); ++trial) {
      moments.add(rig.estimate({11, 0, static_cast<uint64_t>(trial)}));
    }
    return moments;
  }
};

TEST_F(CodecRows, RowsOfZerosStayZero) {
  uint64_t turn = 0;
  for (const Layer& layer : std::vector<Layer>{{"hadamard", {37, 256}},
                                               {"hadamard", {1301, 1}},
                                               {"hadamard:bits=8", {301, 7}},
                                               {"hadamard:bits=1", {7, 1500}},
                                               {"hadamard:bits=1", {4, 1024}},
                                               {"hadamard:bits=1,feedback=on", {47, 100}},
                                               {"hadamard", {1, 11, 130}},
                                               {"fourier", {47, 100}},
                                               {"fourier:fraction=0.5,bits=4", {301, 7}},
                                               {"spectral", {90, 20}},
                                               {"spectral:s=9", {20, 90}},
                                               {"spectral:s=30,bits=4", {70, 90}},
                                               {"spectral:s=9,solver=svd", {20, 90}},
                                               {"spectral:s=4", {130, 140}},
                                               {"lowrank:rank=16", {20, 90}},
                                               {"tight", {64, 48}},
                                               {"qsgd:bits=2", {47, 100}},
                                               {"lq", {47, 100}},
                                               {"entry", {47, 100}},
                                               {"rows:s=9", {47, 100}}}) {
    const int64_t columns = layer.shape.back();
    Rig rig(engine(), layer.method, dtypes()[turn++ % dtypes().size()], layer.shape);
    // The ranks have different rows in use, and neither has the first or the third of every five.
    std::vector<Bytes> payloads;
    for (const Values& sizes : {Values{0, 1, 0, 0, 3}, Values{0, 0, 0, 1, 0.1}}) {
      rig.load(with_row_sizes(noise(count_entries(layer.shape), turn), columns, sizes));
      payloads.push_back(rig.encode({turn, static_cast<uint32_t>(payloads.size())}));
    }
    const Values mean = rig.decode(payloads, Combine::mean(2));
    EXPECT_GT(max_magnitude(mean), 0) << layer.name();
    EXPECT_EQ(max_magnitude(with_row_sizes(mean, columns, {1, 0, 1, 0, 0})), 0) << layer.name();
  }
}

TEST_F(CodecRows, ASmallRowHasTheRelativeErrorOfALargeOne) {
  const Values sizes = {1, 1e-2, 1e-7, 0, 1e-4};
  for (const Shape& shape : {Shape{40, 256}, {250, 33}, {10, 1500}}) {
    for (const auto& [method, usual] : {std::pair{"hadamard:bits=2", 0.365},
                                        {"hadamard:bits=1,feedback=on", 0.603},
                                        {"fourier:fraction=1", 1e-6}}) {
      const Values values = with_row_sizes(noise(count_entries(shape), 1), shape[1], sizes);
      Rig rig(engine(), method, DType::kFloat32, shape);
      rig.load(values);
      const Values estimate = rig.estimate({1});
      EXPECT_LE(relative_error(estimate, values), 1.1 * usual) << method << spell(shape);
      for (size_t kind = 0; kind < sizes.size(); ++kind) {
        Values only(sizes.size());
        only[kind] = 1;
        // Across so wide a range, sizes lie a factor of three apart.
        EXPECT_LE(relative_error(with_row_sizes(estimate, shape[1], only),
                                 with_row_sizes(values, shape[1], only)),
                  3 * usual)
            << method << spell(shape) << " at the size " << sizes[kind];
      }
    }
  }
}

TEST_F(CodecRows, KeepingRowsApartAddsNoBias) {
  for (const Layer& layer : std::vector<Layer>{{"hadamard:bits=1", {13, 100}},
                                               {"hadamard:bits=3", {100, 3}},
                                               {"fourier:fraction=0.3", {5, 100}}}) {
    const Values values =
        with_row_sizes(noise(count_entries(layer.shape), 1), layer.shape[1], {1, 0.3, 0, 0.6, 0.1});
    EXPECT_EQ(measure(layer, values).check_unbiased(), "") << layer.name();
  }
}

TEST_F(CodecRows, RowSizesLeaveOneBitThirtyTimesSmaller) {
  for (int64_t columns = 147; columns <= 5000; ++columns) {
    const Shape shape = {4096, columns};
    const auto pieces = cut_layer(Method("hadamard:bits=1").options(), DType::kFloat32, shape, 1);
    ASSERT_LE(30 * planned_bytes(pieces), count_bytes(DType::kFloat32, shape)) << columns;
  }
}

TEST_F(CodecRows, RowsWithinTheBudgetTravelExact) {
  constexpr int64_t kColumns = 301;
  Values sizes(50);
  sizes[0] = sizes[13] = sizes[14] = 1;
  sizes[49] = 0x1p-12;
  for (const DType dtype : {DType::kFloat32, DType::kBFloat16}) {
    const Values values = round_to(dtype, with_row_sizes(noise(50 * kColumns, 1), kColumns, sizes));
    for (const auto& [method, room] : {std::pair{"rows", 4}, {"rows:s=4", 4}, {"rows:s=7", 7}}) {
      Rig rig(engine(), method, dtype, {50, kColumns}, 1);
      rig.load(values);
      const Bytes payload = rig.encode({1});
      EXPECT_EQ(payload.size(), 16 + aligned_size(room * (4 + 4 * kColumns))) << method;
      EXPECT_TRUE(rig.decode(payload) == values) << method;
    }
  }
}

TEST_F(CodecRows, RowsBeyondTheBudgetFollowThePaper) {
  const Values values = with_row_sizes(noise(30 * 9, 1), 9, {1, 0, 0.3, 0, 4, 0.1});
  Values norms(30);
  for (size_t i = 0; i < values.size(); ++i) norms[i / 9] = std::hypot(norms[i / 9], values[i]);
  const Moments moments = measure({"rows:s=9", {30, 9}}, values);
  EXPECT_EQ(moments.check_unbiased(), "");
  EXPECT_EQ(moments.check_variance(sparsified_variance(norms, 9)), "");
}

// Each case gives a column twenty draws or more on average, and has the gap between draws divide
// the length of a row.
TEST_F(CodecRows, AConstantGradientIsDrawnFromEveryColumn) {
  for (const Layer& layer : std::vector<Layer>{{"entry:fraction=0.1", {200, 10}},
                                               {"entry:fraction=0.5", {40, 64}},
                                               {"entry:fraction=0.9", {40, 100}},
                                               {"entry:fraction=0.015625", {1280, 64}},
                                               {"fourier:fraction=0.25", {80, 32}}}) {
    const int64_t entries = count_entries(layer.shape);
    Rig rig(engine(), layer.method, DType::kFloat32, layer.shape);
    rig.load(Values(entries, 1));
    const Values estimate = rig.estimate({1});
    Values means(layer.shape[1]);
    for (int64_t i = 0; i < entries; ++i) means[i % layer.shape[1]] += estimate[i] / layer.shape[0];
    const double fraction = Method(layer.method).options().fraction;
    const double deviation = std::sqrt((1 / fraction - 1) / layer.shape[0]);
    for (const double mean : means) ASSERT_NEAR(mean, 1, 4.5 * deviation) << layer.name();
  }
}

TEST_F(CodecRows, EqualRowsAreNotDrawnInStep) {
  Rig rig(engine(), "rows:s=100", DType::kFloat32, {400, 3});
  rig.load(Values(1200, 1));
  const Values estimate = rig.estimate({1});
  for (size_t phase = 0; phase < 4; ++phase) {
    Values only(4);
    only[phase] = 1;
    EXPECT_GT(max_magnitude(with_row_sizes(estimate, 3, only)), 0) << phase;
  }
}

}  // namespace
}  // namespace atomo::test
