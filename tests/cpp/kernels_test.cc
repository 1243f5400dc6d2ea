// Each vector kernel beside a plain scalar loop, on every target. Arrays have their exact sizes, so
// that the address sanitizer sees any access past them.
#include <cmath>
#include <numeric>

#include "core/sampling.h"
#include "kernels/cpu/bitpack.h"
#include "kernels/cpu/convert.h"
#include "kernels/cpu/matrix.h"
#include "kernels/cpu/quantise.h"
#include "kernels/cpu/random.h"
#include "kernels/cpu/thin.h"
#include "methods/entry/cpu_kernels/tickets.h"
#include "methods/quantised/layout.h"
#include "support/targets.h"
#include "support/values.h"

namespace atomo::test {
namespace {

using Floats = std::vector<float>;

Floats floats(const Values& values) { return {values.begin(), values.end()}; }

// Small whole numbers, whose sums of products are exact in any order, fused or not.
Floats integers(int64_t count, uint64_t seed) {
  Floats values = floats(noise(count, seed));
  for (float& value : values) value = std::rint(3 * value);
  return values;
}

// As bits, except that all NaNs are alike.
template <class T>
bool same(const std::vector<T>& a, const std::vector<T>& b) {
  return std::equal(a.begin(), a.end(), b.begin(), b.end(), [](T x, T y) {
    return std::isnan(x) ? std::isnan(y) : x == y && std::signbit(x) == std::signbit(y);
  });
}

Values stored(const Floats& values, int exponent, bool saturate, DType dtype) {
  Bytes out(values.size() * size_of(dtype));
  cpu::convert_kernels().store(values.data(), std::ssize(values), exponent, saturate, dtype,
                               out.data());
  return from_bytes(out, dtype);
}

TEST(ConvertKernels, LoadAndStoreEverySixteenBitValue) {
  std::vector<uint16_t> patterns(1 << 16);
  std::iota(patterns.begin(), patterns.end(), 0);
  const std::span<const std::byte> bytes = std::as_bytes(std::span(patterns));
  for (const DType dtype : {DType::kFloat16, DType::kBFloat16}) {
    const Floats exact = floats(from_bytes(bytes, dtype));
    // Each value, the tie above it, and that tie's two neighbours.
    Floats probes;
    for (size_t i = 0; i < exact.size(); ++i) {
      const bool last = i == 0 || i + 1 == exact.size() || !std::isfinite(exact[i + 1]);
      const float gap = last ? exact[i] - exact[i == 0 ? 0 : i - 1] : exact[i + 1] - exact[i];
      const float tie = exact[i] + gap / 2;
      probes.insert(probes.end(),
                    {exact[i], tie, std::nextafter(tie, 0.0F), std::nextafter(tie, 2 * tie)});
    }
    const Values rounded = round_to(dtype, {probes.begin(), probes.end()});
    Values saturated = rounded;
    for (double& value : saturated) {
      if (std::isinf(value)) value = std::copysign(limits_of(dtype).largest, value);
    }
    each_target([&] {
      Floats loaded(exact.size());
      cpu::convert_kernels().load(bytes.data(), dtype, std::ssize(exact), 0, loaded.data());
      EXPECT_TRUE(same(loaded, exact)) << name_of(dtype);
      EXPECT_TRUE(same(stored(probes, 0, false, dtype), rounded)) << name_of(dtype);
      EXPECT_TRUE(same(stored(probes, 0, true, dtype), saturated)) << name_of(dtype);
    });
  }
}

TEST(ConvertKernels, ScaleAndMeasureAtEveryLength) {
  each_target([] {
    const cpu::ConvertKernels& kernels = cpu::convert_kernels();
    for (const DType dtype : kDTypes) {
      for (int count = 1; count <= 70; ++count) {
        const int exponent = (count % 3 - 1) * (dtype == DType::kFloat64 ? 900 : 9);
        const Values plain = noise(count, count);
        Values values = round_to(dtype, scaled(plain, std::exp2(exponent)));
        ASSERT_EQ(stored(floats(plain), exponent, true, dtype), values);
        Floats loaded(count);
        kernels.load(to_bytes(values, dtype).data(), dtype, count, -exponent, loaded.data());
        ASSERT_EQ(loaded, floats(scaled(values, std::exp2(-exponent))));
        ASSERT_EQ(kernels.max_magnitude(to_bytes(values, dtype).data(), dtype, count),
                  max_magnitude(values));
        values[count * 7 % 71 % count] = -NAN;
        ASSERT_TRUE(
            std::isnan(kernels.max_magnitude(to_bytes(values, dtype).data(), dtype, count)));
      }
    }
  });
}

template <class T>
void check_add(void (*add)(const T*, int64_t, T, bool, T*)) {
  constexpr T kLargest = std::numeric_limits<T>::max();
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  for (int count = 2; count <= 70; ++count) {
    for (const bool saturate : {false, true}) {
      const Values random = noise(2 * count, count);
      std::vector<T> values(random.begin(), random.begin() + count);
      std::vector<T> sum(random.begin() + count, random.end());
      values.front() = sum.front() = -kLargest;
      values.back() = kInfinity;
      std::vector<T> expected = sum;
      for (int i = 0; i < count; ++i) expected[i] += T{1} / 3 * values[i];
      if (saturate) expected.front() = -kLargest;
      add(values.data(), count, T{1} / 3, saturate, sum.data());
      ASSERT_EQ(sum, expected);
    }
  }
}

TEST(ConvertKernels, AddSaturatesOnlyFiniteTerms) {
  each_target([] {
    check_add(cpu::convert_kernels().add_float);
    check_add(cpu::convert_kernels().add_double);
  });
}

template <class Code>
void check_packing(int bits) {
  for (int count = 8; count <= 600; count += count < 300 ? 8 : 56) {
    std::vector<Code> codes(count);
    Bytes expected(count * bits / 8);
    for (int i = 0; i < count; ++i) codes[i] = RandomWords{1, 2}[i + count] >> (32 - bits);
    for (int bit = 0; bit < count * bits; ++bit) {
      expected[bit / 8] |= std::byte(codes[bit / bits] >> bit % bits & 1) << bit % 8;
    }
    std::vector<Code> scratch = codes;
    Bytes packed(expected.size(), std::byte{0xff});
    cpu::pack(scratch.data(), count, bits, packed.data());
    ASSERT_TRUE(packed == expected) << bits << " " << count;
    std::fill(scratch.begin(), scratch.end(), 0xff);
    cpu::unpack(packed.data(), count, bits, scratch.data());
    ASSERT_TRUE(scratch == codes) << bits << " " << count;
  }
}

TEST(BitpackKernels, PackLowestBitFirst) {
  each_target([] {
    for (int bits = 2; bits <= 8; ++bits) check_packing<uint8_t>(bits);
  });
  for (int bits = 9; bits <= 16; ++bits) check_packing<uint16_t>(bits);
}

TEST(RandomKernels, GiveTheScalarWords) {
  const RandomWords words = {0xfedcba98f6543210, 0x89abcdef01234567};
  each_target([&] {
    // From the last start, the counter carries into its second word.
    for (const int64_t first : {int64_t{0}, kNoiseGroup, (int64_t{1} << 36) - kNoiseGroup}) {
      for (const int64_t count : {1, 128, 129, 1500}) {
        std::vector<uint32_t> plain(round_up(count, kNoiseRun));
        std::vector<uint32_t> rotated(round_up(count, kNoiseGroup));
        cpu::random_kernels().words(words, first, count, plain.data());
        cpu::random_kernels().noise(words, first, count, rotated.data());
        for (int64_t i = 0; i < count; ++i) {
          ASSERT_EQ(plain[i], words[first + i]);
          ASSERT_EQ(rotated[i], rounding_noise(words, first + i));
        }
      }
    }
  });
}

float plain_scale(const QuantisedLayout& layout, std::span<const float> block) {
  const Values values(block.begin(), block.end());
  if (!all_finite(values)) return NAN;
  const auto maximum = static_cast<float>(max_magnitude(values));
  if (layout.uses_max_norm()) return maximum;
  uint64_t terms = 0;
  for (const float value : block) terms += layout.norm_term(value, Normaliser::of(maximum, 1));
  EXPECT_EQ(
      cpu::quantise_kernels().sum_norm_terms(layout, block.data(), std::ssize(block), maximum),
      terms);
  return layout.scale_from_terms(maximum, terms);
}

template <class Code>
void check_levels(const QuantisedLayout& layout, const Floats& values) {
  const cpu::QuantiseKernels& kernels = cpu::quantise_kernels();
  Floats scales(layout.blocks());
  kernels.find_scales(layout, values.data(), layout.entries, scales.data());
  Floats expected_scales;
  for (int64_t first = 0; first < layout.entries; first += layout.block) {
    const auto size = static_cast<size_t>(std::min(layout.block, layout.entries - first));
    expected_scales.push_back(plain_scale(layout, {&values[first], size}));
  }
  ASSERT_TRUE(same(scales, expected_scales));

  const cpu::Range range = {layout.entries / 5, layout.entries - layout.entries / 5};
  std::vector<uint32_t> dither(range.count);
  std::vector<Code> codes(range.count);
  std::vector<Code> expected_codes(range.count);
  Floats sum = floats(noise(range.count, 1));
  Floats expected_sum = sum;
  for (int64_t i = 0; i < range.count; ++i) {
    dither[i] = i % 4 == 0 ? 0 : i % 4 == 1 ? ~0U : RandomWords{1, 2}[i];
    const float scale = scales[(range.first + i) / layout.block];
    expected_codes[i] = std::isnan(scale) ? layout.levels
                                          : layout.code(values[range.first + i],
                                                        layout.to_fixed_point(scale), dither[i]);
    expected_sum[i] += LevelStep::of(layout, scale, 0.3F).value(layout, expected_codes[i]);
  }
  const cpu::LevelKernels<Code>& levels = kernels.levels(codes.data());
  levels.round(layout, range, &values[range.first], scales.data(), dither.data(), codes.data());
  ASSERT_TRUE(codes == expected_codes);
  levels.add(layout, range, codes.data(), scales.data(), 0.3F, sum.data());
  ASSERT_TRUE(same(sum, expected_sum));

  Floats from_zero(range.count);
  levels.add(layout, range, codes.data(), scales.data(), 0.3F, from_zero.data());
  levels.start(layout, range, codes.data(), scales.data(), 0.3F, sum.data());
  ASSERT_TRUE(same(sum, from_zero));
}

TEST(QuantiseKernels, ReproduceTheLayoutsArithmetic) {
  each_target([] {
    for (int64_t entries = 1; entries <= 400; entries += entries < 70 ? 1 : 47) {
      Floats values = floats(scaled(noise(entries, entries), entries % 4 == 0 ? 1e-40 : 1e3));
      if (entries % 7 == 0) values[entries / 2] = entries % 2 == 0 ? NAN : -HUGE_VALF;
      for (const int64_t block : {1, 19, 128}) {
        for (const float order : {1.0F, 2.0F, 3.0F, 0x1p30F}) {
          SCOPED_TRACE(testing::Message() << entries << " " << block << " " << order);
          const auto layout = [&](int bits) {
            return QuantisedLayout{entries, std::min(block, entries), (1 << (bits - 1)) - 1, bits,
                                   order,   0x1.fffffep127F,          Coding::kPacked};
          };
          check_levels<uint8_t>(layout(2 + entries % 7), values);
          check_levels<uint16_t>(layout(2 + entries % 15), values);
        }
      }
    }
  });
}

TEST(TicketKernel, RoundsEachShareUp) {
  each_target([] {
    for (int64_t count = 0; count <= 71; ++count) {
      const bool full = count == 71;  // Every entry certain, which fills the 32-bit sums most.
      Floats values = floats(noise(full ? cpu::kMaxTicketEntries : count, count));
      if (count > 3) values[3] = 0;
      const float rate = full ? 1e30F : count % 2 == 0 ? 1e9F : 3.0F;
      std::vector<uint32_t> tickets(values.size());
      const cpu::TicketCount tally =
          cpu::issue_tickets(values.data(), std::ssize(values), rate, tickets.data());
      cpu::TicketCount expected;
      for (size_t i = 0; i < values.size(); ++i) {
        const double share = std::min<double>(std::ceil(std::abs(values[i]) * rate), kCertain);
        ASSERT_EQ(tickets[i], share);
        expected += {tickets[i], share == kCertain, values[i] != 0};
      }
      ASSERT_EQ(std::tie(tally.tickets, tally.certain, tally.non_zero),
                std::tie(expected.tickets, expected.certain, expected.non_zero));
    }
  });
}

// c += a * b, in order of depth.
void plain_product(cpu::ProductSize size, cpu::Strided a, cpu::Rows<const float> b, float* c) {
  for (int64_t i = 0; i < size.rows * size.columns; ++i) {
    for (int64_t k = 0; k < size.depth; ++k) {
      c[i] +=
          a.data[i / size.columns * a.row_stride + k * a.column_stride] * b[k][i % size.columns];
    }
  }
}

TEST(MatrixKernels, MultiplyAtEverySize) {
  each_target([] {
    const cpu::MatrixKernels& kernels = cpu::matrix_kernels();
    for (int64_t rows = 1; rows <= 13; ++rows) {
      const int64_t depth = 1 + rows % 5;
      for (int64_t columns = 16; columns <= 112; columns += 16) {
        const Floats a = integers(rows * depth, 1);
        const Floats b = integers(depth * columns, 2);
        Floats c = integers(rows * columns, 3);
        Floats expected = c;
        const cpu::Strided left =
            columns % 32 == 0 ? cpu::Strided{a.data(), depth, 1} : cpu::Strided{a.data(), 1, rows};
        plain_product({rows, columns, depth}, left, {b.data(), columns}, expected.data());
        kernels.multiply_add({rows, columns, depth}, left, {b.data(), columns},
                             {c.data(), columns});
        ASSERT_EQ(c, expected);
      }
      // Decoders use this one, so it has to round as the plain loop does.
      const Floats a = floats(noise(rows * depth, 1));
      for (int64_t columns = 1; columns <= 100; ++columns) {
        const Floats b = floats(noise(depth * columns + cpu::kRowAlignment - 1, 2));
        Floats c(rows * columns + cpu::kRowAlignment - 1, NAN);
        Floats expected(rows * columns);
        plain_product({rows, columns, depth}, {a.data(), 1, rows}, {b.data(), columns},
                      expected.data());
        kernels.outer_products({rows, columns, depth}, {a.data(), 1, rows}, {b.data(), columns},
                               c.data());
        c.resize(expected.size());
        ASSERT_EQ(c, expected);
      }
    }
  });
}

TEST(ThinKernels, MultiplyAtEverySize) {
  each_target([] {
    const cpu::ThinKernels& kernels = cpu::thin_kernels();
    for (int64_t rows = 1; rows <= 9; ++rows) {
      for (int64_t depth = 1; depth <= 40; depth += rows) {
        const int64_t columns = cpu::kRowAlignment * (1 + depth % 3);
        const Floats a = integers(rows * depth, 1);
        const Floats b = integers(depth * columns, 2);
        Floats expected(rows * columns);
        plain_product({rows, columns, depth}, {a.data(), depth, 1}, {b.data(), columns},
                      expected.data());
        Floats c(expected.size(), NAN);
        for (const float weight : {3.0F, -2.0F}) {
          kernels.add_outer_products({rows, columns, depth}, {a.data(), depth, 1},
                                     {b.data(), columns}, weight, weight > 0, c.data());
        }
        ASSERT_EQ(c, expected);

        const int64_t count = 1 + depth % 7;
        const Floats others = integers(count * depth, 3);
        Floats dots(rows * count);
        kernels.inner_products({rows, count, depth}, {a.data(), depth}, {others.data(), depth},
                               {dots.data(), count});
        for (int64_t i = 0; i < rows * count; ++i) {
          const float* row = &a[i / count * depth];
          ASSERT_EQ(dots[i], std::inner_product(row, row + depth, &others[i % count * depth], 0.0));
        }
      }
    }
  });
}

TEST(MatrixKernels, GramAndTransposeAtEverySize) {
  each_target([] {
    const cpu::MatrixKernels& kernels = cpu::matrix_kernels();
    for (int64_t rows = cpu::kGramGroup; rows <= 7 * cpu::kGramGroup; rows += cpu::kGramGroup) {
      const int64_t length = cpu::kRowAlignment * (1 + rows % 4);
      const Floats panel = integers(rows * length, rows);
      Floats sums(rows * rows * kernels.lanes, 1);
      kernels.gram({panel.data(), length}, rows, length, sums.data());
      for (int64_t i = 0; i < rows; ++i) {
        const float* row = &panel[i * length];
        for (int64_t j = 0; j <= i; ++j) {
          const float* parts = &sums[(i * rows + j) * kernels.lanes];
          ASSERT_EQ(std::accumulate(parts, parts + kernels.lanes, 0.0) - kernels.lanes,
                    std::inner_product(row, row + length, &panel[j * length], 0.0));
        }
      }
    }
    for (int64_t rows = 1; rows <= 19; ++rows) {
      for (int64_t columns = 1; columns <= 19; ++columns) {
        const Floats from = floats(noise(rows * columns, 1));
        Floats to(columns * (rows + 1));
        Floats expected = to;
        for (int64_t i = 0; i < rows * columns; ++i) {
          expected[i % columns * (rows + 1) + i / columns] = from[i];
        }
        kernels.transpose({from.data(), columns}, rows, columns, {to.data(), rows + 1});
        ASSERT_EQ(to, expected);
      }
    }
  });
}

TEST(MatrixKernels, VectorOperationsAtEveryLength) {
  each_target([] {
    const cpu::MatrixKernels& kernels = cpu::matrix_kernels();
    for (int64_t count = 0; count <= 140; ++count) {
      const Floats a = integers(count, 1);
      const Floats b = integers(count, 2);
      ASSERT_EQ(kernels.dot(a.data(), b.data(), count),
                std::inner_product(a.begin(), a.end(), b.begin(), 0.0));

      Floats sum = b;
      kernels.add_scaled(0.3F, a.data(), count, sum.data());
      for (int64_t i = 0; i < count; ++i) ASSERT_EQ(sum[i], b[i] + 0.3F * a[i]);

      Floats sketch(32, NAN);
      Floats expected(32);
      for (int64_t i = 0; i < count; ++i) expected[i % 32] += a[i] * b[i];
      kernels.sketch(a.data(), b.data(), count, 32, sketch.data());
      ASSERT_EQ(sketch, expected);
    }
  });
}

TEST(Tickets, EveryTargetTakesTheTurnsOfTheFixedDraw) {
  constexpr int64_t kCount = 5 * cpu::kDrawGroup;
  const RandomWords random = {3, 4};
  std::vector<uint32_t> tickets;
  std::vector<uint32_t> words;
  for (int64_t i = 0; i < 2 * kCount; ++i) {
    const std::array<uint32_t, 5> kinds = {0, kCertain, kCertain / 4, random[i] >> 2,
                                           random[i] >> 7};
    tickets.push_back(kinds[random[kGroupWords + i] % kinds.size()]);
    words.push_back(random[kOuterGroupWords + i]);
  }
  each_target([&] {
    // This is how a group starts whose share was rounded down, in the first slot.
    FixedDraw plain = {uint64_t{12345} - kCertain, true};
    FixedDraw fast = plain;
    for (const int64_t first : {int64_t{0}, kCount}) {
      std::vector<uint32_t> expected;
      for (uint32_t i = 0; i < kCount; ++i) {
        if (plain.pass(tickets[first + i], words[first + i]) != 0) expected.push_back(i);
      }
      std::vector<uint32_t> drawn(kCount);
      drawn.resize(cpu::draw_fixed(&tickets[first], &words[first], kCount, fast, drawn.data()));
      EXPECT_EQ(drawn, expected);
      EXPECT_EQ(fast.drawn(), plain.drawn());
    }
  });
}

}  // namespace
}  // namespace atomo::test
