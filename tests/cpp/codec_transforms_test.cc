// The methods that code a block in another basis.
#include <bit>
#include <cmath>
#include <numbers>

#include "methods/hadamard/normal_levels.h"
#include "support/moments.h"
#include "support/paper.h"
#include "support/rig.h"
#include "support/rows.h"

namespace atomo::test {
namespace {

// Max's least squared errors for the standard normal law, by bits.
constexpr std::array kNormalError = {1.0,      0.36338,   0.11748,   0.034548, 0.009501,
                                     0.002505, 0.0006442, 0.0001635, 0.0000412};

class CodecTransforms : public EngineTest {
 protected:
  Moments measure(std::string_view method, const Values& values, int count = trials(),
                  DType dtype = DType::kFloat32) const {
    Rig rig(engine(), method, dtype, {std::ssize(values)});
    rig.load(values);
    Moments moments(round_to(dtype, values), dtype);
    for (int trial = 0; trial < count; ++trial) {
      moments.add(rig.estimate({11, 0, static_cast<uint64_t>(trial)}));
    }
    return moments;
  }
};

// docs/internals/payload-format.md, to the letter.
Values decode_hadamard(const Bytes& payload, int64_t entries, int bits, int rounds) {
  std::vector<int64_t> sizes;
  for (int64_t left = round_up<int64_t>(entries, 128); left > 0; left -= sizes.back()) {
    sizes.push_back(std::min<int64_t>(1024, std::bit_floor<uint64_t>(left)));
  }
  const Values scales =
      from_bytes(std::span(payload).subspan(16, 4 * sizes.size()), DType::kFloat32);
  const std::byte* codes = &payload[16 + aligned_size(4 * sizes.size())];
  const uint64_t key = uint64_t{header_of(payload).rows} << 32 | header_of(payload).atoms;
  Values out;
  for (size_t block = 0; block < sizes.size(); ++block) {
    const int64_t first = std::ssize(out);
    Values values;
    for (int64_t i = first; i < first + sizes[block]; ++i) {
      const auto bit = [&](int plane) {
        return std::to_integer<int>(codes[(i / 128 * bits + plane) * 16 + i % 16]) >> i % 128 / 16 &
               1;
      };
      int node = 1;
      for (int plane = 1; plane < bits; ++plane) node = 2 * node + bit(plane);
      values.push_back((bit(0) == 1 ? -1 : 1) * scales[block] * kNormalLevels[node - 1] / 8192);
    }
    for (int round = rounds - 1; round >= 0; --round) {
      Values mixed(values.size());
      for (size_t i = 0; i < values.size(); ++i) {
        for (size_t j = 0; j < values.size(); ++j) {
          mixed[i] += std::popcount(i & j) % 2 == 1 ? -values[j] : values[j];
        }
        const size_t byte = (first + i) / 128 * 16 + i % 16;
        const uint32_t word = RandomWords{key, static_cast<uint64_t>(round)}[byte / 4];
        if ((word >> (byte % 4 * 8 + i % 128 / 16) & 1) == 1) mixed[i] = -mixed[i];
      }
      values = mixed;
    }
    out.insert(out.end(), values.begin(), values.end());
  }
  out.resize(entries);
  return out;
}

TEST_F(CodecTransforms, HadamardDecodesAsItsFormatSays) {
  for (const auto& [bits, entries] : {std::pair{1, 1900}, {2, 1}, {3, 300}, {5, 129}, {8, 700}}) {
    for (const bool feedback : {false, true}) {
      Rig rig(engine(), concat("hadamard:bits=", bits, feedback ? ",feedback=on" : ""),
              DType::kFloat32, {entries}, 1);
      rig.load(noise(entries, 1));
      const Bytes payload = rig.encode({1});
      EXPECT_LE(relative_error(rig.decode(payload),
                               decode_hadamard(payload, entries, bits, feedback ? 1 : 2)),
                1e-5)
          << bits << " bits";
    }
  }
}

TEST_F(CodecTransforms, HadamardDecodesRowsAsItsFormatSays) {
  constexpr int64_t kColumns = 100;
  constexpr int64_t kEntries = 19 * kColumns;
  constexpr int64_t kSizeBytes = 6;
  Rig rig(engine(), "hadamard", DType::kFloat32, {19, kColumns});
  rig.load(with_row_sizes(noise(kEntries, 1), kColumns, {1, 0.1, 0, 0.5}));
  const Bytes payload = rig.encode({1});
  constexpr size_t kSizes = 16 + 16 + 1920 / 4;
  ASSERT_EQ(payload.size(), kSizes + aligned_size(2 * kSizeBytes));
  Bytes without_steps = payload;
  for (size_t block = 0; block < 4; ++block) without_steps[16 + 4 * block] = std::byte{0};
  Values expected = decode_hadamard(without_steps, kEntries, 2, 2);
  for (int64_t i = 0; i < kEntries; ++i) {
    const int64_t run = i / 1024;
    const int64_t part = i / kColumns - run * 1024 / kColumns;
    const int code =
        std::to_integer<int>(payload[kSizes + run * kSizeBytes + part / 2]) >> part % 2 * 4 & 15;
    const int depth = code * std::to_integer<int>(payload[16 + 4 * run]);
    expected[i] *= code == 15 ? 0 : std::ldexp(1 - depth % 128 / 256.0, -(depth / 128));
  }
  EXPECT_LE(relative_error(rig.decode(payload), expected), 1e-5);
}

TEST_F(CodecTransforms, HadamardHasTheErrorOfTheNormalLaw) {
  Values values = noise(6016, 1);
  for (double& value : values) value *= std::abs(value);
  const double norm = dot(values, values);
  for (int bits = 1; bits <= 8; ++bits) {
    const double error = kNormalError[bits];
    // At many bits, much of the error comes from a few entries in the tails.
    const double tolerance = bits > 4 ? 0.15 : 0.04;
    const std::string method = concat("hadamard:bits=", bits);
    EXPECT_NEAR(measure(method, values, 8).variance() / norm / (error / (1 - error)), 1, tolerance)
        << method;
    EXPECT_NEAR(measure(method + ",feedback=on", values, 8).variance() / norm / error, 1, tolerance)
        << method;
  }
}

TEST_F(CodecTransforms, HadamardIsUnbiasedOnDenseAndSparseBlocks) {
  // After a single round, every sign would be that of the larger entry's column.
  Values sparse(1100);
  sparse[5] = sparse[1030] = 1;
  sparse[700] = sparse[1099] = -0.8;
  for (const char* method : {"hadamard:bits=1", "hadamard:bits=2"}) {
    EXPECT_EQ(measure(method, sparse).check_unbiased(), "") << method;
  }
  for (const DType dtype : dtypes()) {
    EXPECT_EQ(measure("hadamard", noise(300, 1), trials(), dtype).check_unbiased(), "");
  }
  EXPECT_NE(measure("hadamard:bits=4,feedback=on", noise(1024, 1)).check_unbiased(), "");
}

TEST_F(CodecTransforms, HadamardWithFeedbackShrinksAnyInput) {
  for (const int64_t non_zero : {1, 2, 3, 16, 1024}) {
    Values values(1024);
    std::fill_n(values.begin(), non_zero, 1.0);
    Rig rig(engine(), "hadamard:bits=1,feedback=on", DType::kFloat32, {1024});
    rig.load(values);
    for (uint64_t seed = 0; seed < 4; ++seed) {
      EXPECT_LT(relative_error(rig.estimate({seed}), values), 0.95) << non_zero;
    }
  }
}

TEST_F(CodecTransforms, HadamardWastesLittle) {
  const auto bytes = [](int64_t entries) {
    return planned_bytes(
        cut_layer(Method("hadamard:bits=1").options(), DType::kFloat32, {entries}, 1));
  };
  EXPECT_EQ(bytes(1100), 16U + 16 + 144);
  EXPECT_EQ(bytes(1 << 20), 16U + 4096 + 131072);
}

// Entries from their coefficients, in blocks of 64. Those left over are their own.
Values from_cosines(const Values& coefficients) {
  Values values = coefficients;
  for (size_t i = 0; i < values.size() / 64 * 64; ++i) {
    values[i] = coefficients[i / 64 * 64] / 8;
    for (size_t k = 1; k < 64; ++k) {
      values[i] += coefficients[i / 64 * 64 + k] * std::sqrt(2.0 / 64) *
                   std::cos(std::numbers::pi * (i % 64 + 0.5) * k / 64);
    }
  }
  return values;
}

TEST_F(CodecTransforms, FourierFollowsThePaperOnCosineAtoms) {
  Values coefficients = noise(601, 1);
  for (size_t i = 0; i < coefficients.size(); ++i) coefficients[i] /= 1 + i % 64;
  const Values values = from_cosines(coefficients);
  for (const double fraction : {0.1, 0.5}) {
    const Moments moments = measure(concat("fourier:fraction=", fraction), values);
    const Method sampler(concat("entry:fraction=", fraction));
    EXPECT_EQ(moments.check_unbiased(), "");
    EXPECT_EQ(moments.check_variance(entrywise_variance(sampler, coefficients)), "");
  }
  // With every atom drawn, only the rounding is left.
  const Moments rounded = measure("fourier:fraction=1,bits=3", values);
  EXPECT_EQ(rounded.check_unbiased(), "");
  EXPECT_EQ(rounded.check_variance(entrywise_variance(Method("qsgd:bits=3"), coefficients)), "");
  EXPECT_EQ(measure("fourier:fraction=0.3,bits=2", values).check_unbiased(), "");
}

TEST_F(CodecTransforms, FourierRecoversFewCosinesInEverySegment) {
  Values coefficients(66001);
  for (const size_t i : {0, 63, 4095, 4096, 65535, 65536, 65600, 66000}) coefficients[i] = 1;
  const Values values = from_cosines(coefficients);
  for (const char* method : {"fourier:fraction=0.001", "fourier:fraction=0.001,bits=5"}) {
    Rig rig(engine(), method, DType::kFloat32, {66001});
    rig.load(values);
    EXPECT_LE(relative_error(rig.estimate({1}), values), 1e-5) << method;
  }
}

}  // namespace
}  // namespace atomo::test
