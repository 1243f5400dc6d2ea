// The kernels of `hadamard` beside plain scalar loops, on every target and at every block size.
#include "methods/hadamard/cpu_kernels/rotation.h"

#include <algorithm>
#include <cmath>

#include "support/targets.h"
#include "support/values.h"

namespace atomo::test {
namespace {

using Floats = std::vector<float>;
using Planes = std::vector<uint8_t>;

constexpr std::array kSizes = {128, 256, 512, 1024};

Floats random_floats(int count, uint64_t seed) {
  const Values values = noise(count, seed);
  return {values.begin(), values.end()};
}

Planes random_planes(int size, int count, uint64_t seed) {
  Planes planes(size / 8 * count);
  for (size_t i = 0; i < planes.size(); ++i) planes[i] = RandomWords{seed, 0}[i];
  return planes;
}

// Returns an entry's bits in `count` planes, with the first plane's on top.
int code_of(const Planes& planes, int count, int entry) {
  int code = 0;
  for (int plane = 0; plane < count; ++plane) {
    code = 2 * code +
           (planes[(entry / 128 * count + plane) * 16 + entry % 16] >> entry % 128 / 16 & 1);
  }
  return code;
}

void flip(Floats& block, const Planes& signs) {
  for (int i = 0; i < std::ssize(block); ++i) block[i] *= code_of(signs, 1, i) == 1 ? -1 : 1;
}

// The butterflies go in the order that every decoder keeps.
void transform(Floats& block) {
  for (const size_t distance : {512, 256, 128, 8, 4, 2, 1, 16, 32, 64}) {
    for (size_t i = 0; i + distance < block.size(); ++i) {
      if ((i & distance) != 0) continue;
      const float low = block[i];
      block[i] = low + block[i + distance];
      block[i + distance] = low - block[i + distance];
    }
  }
}

// Small whole numbers have exact sums in any order.
TEST(RotationKernels, RotateByFlipsAndButterflies) {
  for (const int size : kSizes) {
    Floats values = random_floats(size, 1);
    Floats gains = random_floats(size, 2);
    for (int i = 0; i < size; ++i) {
      values[i] = std::rint(9 * values[i]);
      gains[i] = std::rint(3 * gains[i]);
    }
    const Planes signs = random_planes(size, 1, 3);
    for (const bool with_gains : {false, true}) {
      Floats expected = values;
      for (int i = 0; with_gains && i < size; ++i) expected[i] *= gains[i];
      flip(expected, signs);
      transform(expected);
      each_target([&] {
        Floats block(size);
        cpu::rotation_kernels().rotate(values.data(), with_gains ? gains.data() : nullptr,
                                       signs.data(), size, block.data());
        EXPECT_EQ(block, expected) << size;
      });
    }
  }
}

void check_rounding(int bits, const Floats& block) {
  const int size = static_cast<int>(block.size());
  const int count = 1 << (bits - 1);
  const NormalLevels levels = normal_levels(bits);
  Planes codes(size / 8 * bits);
  const HadamardLayout::Fit fit =
      cpu::rotation_kernels().round(levels, bits, block.data(), size, codes.data());
  const float unit = std::sqrt(fit.yy / static_cast<float>(size));
  double yy = 0;
  double yq = 0;
  double qq = 0;
  for (int i = 0; i < size; ++i) {
    const float magnitude = std::abs(block[i]);
    int index = 0;
    while (index + 1 < count &&
           magnitude > (levels.level[index] + levels.level[index + 1]) / 2 * unit)
      ++index;
    ASSERT_EQ(code_of(codes, bits, i), (std::signbit(block[i]) ? count : 0) + index)
        << "entry " << i;
    yy += magnitude * magnitude;
    yq += magnitude * levels.level[index];
    qq += levels.level[index] * levels.level[index];
  }
  EXPECT_NEAR(fit.yy, yy, 1e-5 * yy);
  EXPECT_NEAR(fit.yq, yq, 1e-5 * yq);
  EXPECT_NEAR(fit.qq, qq, 1e-5 * qq);
}

TEST(RotationKernels, RoundToTheNearestLevel) {
  each_target([] {
    for (int bits = 1; bits <= 8; ++bits) {
      for (const int size : kSizes) {
        SCOPED_TRACE(testing::Message() << bits << " bits, " << size << " entries");
        for (const float scale : {0.0F, 1e-15F, 1.0F, 1e15F}) {
          Floats block = random_floats(size, bits);
          block[7] = 0;
          block[77] = 9;
          for (float& value : block) value *= scale;
          check_rounding(bits, block);
        }
      }
    }
  });
}

void check_decoding(int bits, int size, int rounds, bool with_gains) {
  const int count = 1 << (bits - 1);
  const NormalLevels levels = normal_levels(bits);
  const Planes codes = random_planes(size, bits, 1);
  const Planes signs[2] = {random_planes(size, 1, 2), random_planes(size, 1, 3)};
  Floats gains = random_floats(size, 4);
  std::fill_n(gains.begin(), 20, 0);
  const cpu::CodedBlock coded = {.size = size,
                                 .bits = bits,
                                 .codes = codes.data(),
                                 .step = 0.3F,
                                 .signs = {signs[0].data(), rounds > 1 ? signs[1].data() : nullptr},
                                 .gains = with_gains ? gains.data() : nullptr};
  Floats block(size);
  for (int i = 0; i < size; ++i) {
    const int code = code_of(codes, bits, i);
    block[i] = levels.level[code % count] * (code < count ? coded.step : -coded.step);
  }
  for (int round = rounds - 1; round >= 0; --round) {
    transform(block);
    flip(block, signs[round]);
  }
  for (const bool from_zero : {false, true}) {
    const Floats before = random_floats(size, 5);
    Floats expected(size);
    for (int i = 0; i < size; ++i) {
      expected[i] = (from_zero ? 0 : before[i]) + block[i] * (with_gains ? gains[i] : 1);
    }
    each_target([&] {
      Floats sum = before;
      cpu::rotation_kernels().decode(levels, coded, from_zero, sum.data());
      EXPECT_TRUE(
          std::ranges::equal(std::as_bytes(std::span(sum)), std::as_bytes(std::span(expected))))
          << bits << " bits, " << size << " entries, " << rounds << " rounds";
    });
  }
}

TEST(RotationKernels, DecodeToTheBitsOfThePlainLoops) {
  for (int bits = 1; bits <= 8; ++bits) {
    for (const int size : kSizes) {
      for (const int rounds : {1, 2}) {
        for (const bool with_gains : {false, true}) check_decoding(bits, size, rounds, with_gains);
      }
    }
  }
}

}  // namespace
}  // namespace atomo::test
