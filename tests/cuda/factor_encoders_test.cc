// The encoders of `lowrank` and `spectral`, at sizes that take several tiles, spans and strips.
#include <cmath>

#include "codec/cpu_engine.h"
#include "methods/spectral/layout.h"
#include "support/rig.h"

namespace atomo::test {
namespace {

struct Layer {
  std::string method;
  Shape shape;

  std::string name() const { return concat(method, " on ", spell(shape)); }
};

template <class T>
T read_at(const Bytes& payload, int64_t word, int64_t index) {
  T value;
  std::memcpy(&value, &payload[sizeof(PieceHeader) + 4 * word + index * sizeof(T)], sizeof(T));
  return value;
}

// The sketch adds all the columns in use to one sum, so the subspace has just one vector, and
// leaves most of these rows to the remainder.
Values rows_beyond_the_subspace(int64_t rows, int64_t columns) {
  Values values = noise(rows * columns, 1);
  for (int64_t i = 0; i < rows * columns; ++i) {
    if (i % columns % 32 != 5) values[i] = 0;
  }
  return values;
}

class CudaFactorEncoders : public EngineTest {};

// An aligned piece is read in quads, and a shifted one entry by entry.
TEST_F(CudaFactorEncoders, AlignmentDoesNotChangeThePayload) {
  for (const Layer& layer : std::vector<Layer>{
           {"lowrank", {300, 332}}, {"spectral", {132, 268}}, {"spectral", {50, 48, 3, 3}}}) {
    for (const DType dtype : {DType::kFloat32, DType::kFloat16, DType::kBFloat16}) {
      const auto encode = [&](size_t shift) {
        Rig rig(engine(), layer.method, dtype, layer.shape, shift);
        rig.load(noise(count_entries(layer.shape), 1));
        return rig.encode({1});
      };
      EXPECT_TRUE(encode(0) == encode(2)) << layer.name() << " of " << name_of(dtype);
    }
  }
}

// Past 16,384 rows, a strip has several rows for each thread.
TEST_F(CudaFactorEncoders, LowRankGivesTheCpusEstimate) {
  CpuEngine cpu;
  for (const auto& [layer, most] :
       std::vector<std::pair<Layer, double>>{{{"lowrank:bits=32", {300, 332}}, 1e-4},
                                             {{"lowrank:rank=9,bits=32", {270, 132}}, 1e-4},
                                             {{"lowrank:rank=3,bits=32", {16500, 8}}, 1e-4},
                                             {{"lowrank:rank=2,bits=7", {6, 16500}}, 2e-3},
                                             {{"lowrank:rank=5,bits=3", {391, 260}}, 0.02}}) {
    const auto estimate = [&, &own = layer](Engine& coder) {
      Rig rig(coder, own.method, DType::kFloat32, own.shape);
      rig.load(noise(count_entries(own.shape), 1));
      return rig.estimate({1});
    };
    EXPECT_LE(relative_error(estimate(engine()), estimate(cpu)), most) << layer.name();
  }
}

// The first pass overflows or underflows at these scales. At rank 7, most atoms have nothing to
// find. Step 0 is cold, and step 1 warm.
TEST_F(CudaFactorEncoders, LowRankRecoversAMatrixWithinItsRankAtAnyScale) {
  const Shape shape = {270, 68};
  const Values matrix = matrix_with({1, 0.1}, shape[0], shape[1], 1);
  for (const int rank : {2, 7}) {
    for (const double peak : {1.0, 0x1p127, 0x1p-126}) {
      Memory warm(engine(), rank * shape[1] * sizeof(float));
      warm.fill(0);
      Rig rig(engine(), concat("lowrank:bits=32,rank=", rank), DType::kFloat32, shape, 0,
              reinterpret_cast<float*>(warm.data()));
      const Values own = round_to(DType::kFloat32, scaled(matrix, peak / max_magnitude(matrix)));
      rig.load(own);
      for (const uint64_t step : {0, 1}) {
        EXPECT_LE(relative_error(rig.estimate({1, 0, step}), own), 1e-4)
            << "rank " << rank << ", peak " << peak << ", step " << step;
      }
    }
  }
}

// A basis of 48 ends within a block's planes, and 1,100 columns take two spans of the sketch.
TEST_F(CudaFactorEncoders, TheSubspaceHoldsAMatrixWithinItsBudget) {
  for (const Layer& layer :
       std::vector<Layer>{{"spectral:s=4", {260, 1100}}, {"spectral:s=20", {300, 132}}}) {
    const Values matrix = matrix_with({5, 2, 1}, layer.shape[0], layer.shape[1], 1);
    Rig rig(engine(), layer.method, DType::kFloat32, layer.shape);
    rig.load(matrix);
    EXPECT_LE(relative_error(rig.estimate({1}), matrix), 1e-3) << layer.name();
  }
}

// With a slot for every row that is not zero, the triplets and the remainder add up to the matrix.
// Its rows are long enough for several blocks to compute and to round each.
TEST_F(CudaFactorEncoders, LongRemainderRowsCompleteTheTriplets) {
  constexpr int64_t kColumns = 8300;
  const Shape shape = {132, kColumns};
  Values matrix = rows_beyond_the_subspace(2, kColumns);
  matrix.resize(count_entries(shape));
  for (const auto& [method, most] :
       {std::pair{"spectral:s=6", 0.02}, {"spectral:s=6,bits=8", 0.03}}) {
    Rig rig(engine(), method, DType::kFloat32, shape);
    rig.load(matrix);
    const Bytes payload = rig.encode({1});
    EXPECT_EQ(header_of(payload).rows, 2U) << method;
    EXPECT_LE(relative_error(rig.decode(payload), matrix), most) << method;
  }
}

// An embedding's gradient has few rows in use, and here the slots have room for them all.
TEST_F(CudaFactorEncoders, ATallPieceSendsEveryRowInUseIfTheyFit) {
  constexpr int64_t kRows = 16500;
  constexpr int64_t kColumns = 132;
  constexpr int64_t kInUse = 20;
  const Values rows = rows_beyond_the_subspace(kInUse, kColumns);
  Values matrix(kRows * kColumns);
  for (int64_t i = 0; i < kInUse; ++i) {
    std::copy_n(&rows[i * kColumns], kColumns, &matrix[(kRows - 1 - 811 * i) * kColumns]);
  }
  Rig rig(engine(), "spectral:s=8", DType::kFloat32, {kRows, kColumns});
  rig.load(matrix);
  const Bytes payload = rig.encode({1});
  EXPECT_EQ(header_of(payload).rows, kInUse);
  EXPECT_LE(relative_error(rig.decode(payload), matrix), 0.02);
}

// The loud rows are certain, so the first rate leaves much of the budget unspent.
TEST_F(CudaFactorEncoders, ATallPieceSpendsItsBudgetOnRowsFromEveryStrip) {
  constexpr int64_t kRows = 4200;
  constexpr int64_t kColumns = 132;
  constexpr int64_t kLoudEvery = 42;
  const Method method("spectral:s=16");
  const Shape shape = {kRows, kColumns};
  Values matrix = noise(kRows * kColumns, 1);
  for (int64_t i = 0; i < std::ssize(matrix); ++i) {
    if (i / kColumns % kLoudEvery == 0) matrix[i] *= 30;
  }
  Rig rig(engine(), "spectral:s=16", DType::kFloat32, shape);
  rig.load(matrix);
  const Bytes payload = rig.encode({1});
  const PieceHeader header = header_of(payload);
  const auto layout =
      std::get<SpectralLayout>(cut_layer(method.options(), DType::kFloat32, shape, 1)[0].layout);
  ASSERT_GT(header.rows, 200U);
  EXPECT_NEAR(header.rows, layout.rows_in_slots(layout.slots - header.atoms), 1);

  // The norms of the quiet rows that are sent estimate the sum over all of them.
  Values sent(4);
  int64_t previous = -1;
  for (int64_t slot = 0; slot < header.rows; ++slot) {
    const int64_t row = read_at<uint32_t>(payload, layout.row_indices(header), slot);
    ASSERT_TRUE(row > previous && row < kRows) << slot;
    previous = row;
    if (row % kLoudEvery == 0) continue;
    Values levels(kColumns);
    for (int64_t j = 0; j < kColumns; ++j) {
      levels[j] = read_at<uint8_t>(payload, layout.row_codes(header, slot), j) / 127.0 - 1;
    }
    const double scale = read_at<float>(payload, layout.row_scales(header), slot);
    sent[4 * row / kRows] += std::ldexp(scale * std::sqrt(dot(levels, levels)), header.exponent);
  }
  const double quiet_rows = kRows - kRows / static_cast<double>(kLoudEvery);
  const double expected = quiet_rows / 4 * std::sqrt(kColumns - layout.basis);
  for (const double quarter : sent) EXPECT_NEAR(quarter / expected, 1, 0.06);
}

}  // namespace
}  // namespace atomo::test
