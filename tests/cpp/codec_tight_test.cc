// `tight`'s atoms, against the payload format's own words and against known singular values.
#include <cmath>

#include "methods/tight/layout.h"
#include "support/rig.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

class CodecTight : public EngineTest {
 protected:
  static TightLayout layout_of(std::string_view method, const Shape& shape) {
    const auto pieces = cut_layer(Method(method).options(), DType::kFloat32, shape, 1);
    return std::get<TightLayout>(pieces.at(0).layout);
  }

  Values estimate(std::string_view method, const Shape& shape, const Values& matrix) const {
    Rig rig(engine(), method, DType::kFloat32, shape);
    rig.load(matrix);
    return rig.estimate({1});
  }
};

// Follows docs/internals/payload-format.md, with whole numbers, and takes only the rank from the
// product.
Values decode_by_the_manual(const Bytes& payload, const Shape& shape, int64_t rank, int bits) {
  const auto field = [&](int64_t byte, int64_t index, int width) {
    int value = 0;
    for (int bit = 0; bit < width; ++bit) {
      const int64_t at = index * width + bit;
      value |= (std::to_integer<int>(payload.at(byte + at / 8)) >> at % 8 & 1) << bit;
    }
    return value;
  };
  const auto size = [&](int64_t byte, int64_t line) {
    const int code = field(byte, line, 4);
    return std::ldexp(code % 2 == 0 ? 1.0F : 1.5F, code / 2 - 2);
  };
  const int64_t long_side = std::max(shape[0], shape[1]);
  const int64_t short_side = std::min(shape[0], shape[1]);
  const int64_t bands = (long_side + 127) / 128;
  const int64_t column_sizes = 16 + (shape[0] + 7) / 8 * 4;
  const int64_t scales = column_sizes + (shape[1] + 7) / 8 * 4;
  const int64_t gains = scales + 4 * bands;
  const auto levels = [&](int64_t byte, int64_t lines) {
    std::vector<int> all;
    for (int64_t i = 0; i < rank * lines; ++i) {
      const int64_t padded = i / lines * ((lines + 7) / 8 * 8) + i % lines;
      all.push_back(field(byte, padded, bits) - ((1 << (bits - 1)) - 1));
    }
    return all;
  };
  const int64_t short_codes = gains + bands * rank;
  const std::vector shorts = levels(short_codes, short_side);
  const std::vector longs = levels(short_codes + rank * ((short_side + 7) / 8 * bits), long_side);
  Values matrix;
  for (int64_t row = 0; row < shape[0]; ++row) {
    for (int64_t column = 0; column < shape[1]; ++column) {
      const int64_t along = shape[0] < shape[1] ? column : row;
      const int64_t across = shape[0] < shape[1] ? row : column;
      int sum = 0;
      for (int64_t k = 0; k < rank; ++k) {
        sum += std::to_integer<int>(payload.at(gains + along / 128 * rank + k)) *
               longs[k * long_side + along] * shorts[k * short_side + across];
      }
      float scale = 0;
      std::memcpy(&scale, &payload.at(scales + along / 128 * 4), sizeof(scale));
      matrix.push_back(static_cast<float>(sum) * (scale * size(16, row)) *
                       size(column_sizes, column));
    }
  }
  return matrix;
}

TEST_F(CodecTight, DecodesToTheBitsThatTheManualGives) {
  for (const auto& [bits, shape] :
       {std::pair{4, Shape{261, 70}}, {3, {131, 139}}, {2, {40, 40}}, {8, {33, 270}}}) {
    const std::string method = concat("tight:ratio=8,bits=", bits);
    Rig rig(engine(), method, DType::kFloat32, shape);
    rig.load(with_row_sizes(noise(count_entries(shape), 1), shape[1], {1, 0.1, 7, 0}));
    const Bytes payload = rig.encode({1});
    const Values decoded = rig.decode(payload);
    EXPECT_GT(max_magnitude(decoded), 0);
    EXPECT_TRUE(decoded ==
                decode_by_the_manual(payload, shape, layout_of(method, shape).rank, bits))
        << method;
  }
}

TEST_F(CodecTight, NoSumOfLevelsCanPassWhatFloat32Holds) {
  for (int bits = 2; bits <= 8; ++bits) {
    for (const int64_t side : {64, 768, 4096, 16384}) {
      const TightLayout layout = layout_of(concat("tight:ratio=8,bits=", bits), {side, side});
      const int64_t term = int64_t{layout.most_gain()} * layout.levels();
      EXPECT_GE(layout.most_gain(), 16);
      EXPECT_LE(term, 1 << 11);
      EXPECT_LE(term * layout.levels() * layout.rank, 1 << 24);
    }
  }
}

// Rounding a normal factor to 4 bits loses 1.2% of its squared norm, and an atom has two.
TEST_F(CodecTight, ComesNearTheBestMatrixOfItsRank) {
  for (const Shape& shape : {Shape{300, 140}, {140, 300}}) {
    for (const double decay : {0.25, 1.0}) {
      const Values spectrum = power_law(140, decay);
      const Values tail(spectrum.begin() + layout_of("tight", shape).rank, spectrum.end());
      const double best = dot(tail, tail) / dot(spectrum, spectrum);
      const Values matrix = matrix_with(spectrum, shape[0], shape[1], 1);
      const double error = relative_error(estimate("tight", shape, matrix), matrix);
      EXPECT_LE(error * error, 1.2 * best + 0.03) << spell(shape) << " " << decay;
    }
  }
}

// Most of the atoms then depend on the earlier ones, and must not count them again.
TEST_F(CodecTight, AMatrixOfLowRankLosesOnlyTheRounding) {
  const Shape shape = {130, 96};
  Values spike(130 * 96);
  spike[777] = 5;
  for (const Values& matrix : {matrix_with({1}, 130, 96, 1), matrix_with({4, 2, 1}, 130, 96, 1),
                               Values(130 * 96, 3), spike}) {
    EXPECT_LE(relative_error(estimate("tight:ratio=8", shape, matrix), matrix), 0.2);
  }
}

TEST_F(CodecTight, TheResidualOfAConstantGradientStaysSmall) {
  const Shape shape = {64, 48};
  Values diagonal(64 * 48);
  for (size_t i = 0; i < 48; ++i) diagonal[49 * i] = std::exp2(i % 9);
  const Values lopsided = with_row_sizes(noise(64 * 48, 2), 48, {1, 1e-3, 0, 100, 1, 1, 1});
  Values spiked = noise(64 * 48, 3);
  spiked[777] = 30;
  for (const char* method : {"tight", "tight:ratio=8,bits=2"}) {
    Rig rig(engine(), method, DType::kFloat32, shape);
    for (const Values& gradient : {noise(64 * 48, 1), diagonal, lopsided, spiked}) {
      Values residual(gradient.size());
      // With no feedback, the loss would grow as the steps do.
      for (uint64_t step = 0; step < (trials() < 100 ? 30U : 200U); ++step) {
        add_to(residual, gradient);
        rig.load(residual);
        add_to(residual, rig.estimate({1, 0, step}), -1);
      }
      EXPECT_LE(std::sqrt(dot(residual, residual) / dot(gradient, gradient)), 16) << method;
    }
  }
}

}  // namespace
}  // namespace atomo::test
