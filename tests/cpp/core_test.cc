// Method strings, Algorithm 1, the draws, Philox and the cutting of layers.
#include <gtest/gtest.h>

#include <cmath>
#include <numeric>

#include "atomo/probabilities.h"
#include "core/piece.h"
#include "core/sampling.h"
#include "core/text.h"
#include "support/paper.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

TEST(MethodString, HasACanonicalSpellingThatParsesBack) {
  const std::vector<std::pair<const char*, const char*>> table = {
      {"dense", "dense"},
      {"dense:", "dense"},
      {"dense:exchange=auto", "dense"},
      {"qsgd", "qsgd:bits=4"},
      {" QSGD : Bits = 2 ,\tBLOCK=128,\n", "qsgd:bits=2"},
      {"'qsgd:bits=+8'", "qsgd:bits=8"},
      {"qsgd:block=1e3,bits=3.0", "qsgd:bits=3,block=1000"},
      {"qsgd:exchange=server,coding=elias,norm=l2,block=0,levels=15",
       "qsgd:levels=15,block=0,norm=l2,coding=elias,exchange=server"},
      {"spectral", "spectral:s=3"},
      {"\"spectral:bits=32,s=.5,shape=paper\"", "spectral:s=0.5"},
      {"spectral:solver=svd,draw=independent,shape=rows,s=16",
       "spectral:s=16,shape=rows,draw=independent,solver=svd"},
      {"entry", "entry:fraction=0.1"},
      {"entry:fraction=1e-9", "entry:fraction=1e-09"},
      {"entry:fraction=0.30000000000000004", "entry:fraction=0.30000000000000004"},
      {"entry:s=1e12,draw=fixed", "entry:s=1000000000000"},
      {"entry:feedback=off", "entry:fraction=0.1"},
      {"qsgd:feedback=on,levels=2", "qsgd:levels=2,feedback=on"},
      {"hadamard", "hadamard:bits=2"},
      {"hadamard:exchange=scatter,feedback=on,bits=1",
       "hadamard:bits=1,feedback=on,exchange=scatter"},
      {"fourier", "fourier:fraction=0.1"},
      {"fourier:bits=8", "fourier:fraction=0.1,bits=8"},
      {"spectral:bits=2", "spectral:s=3,bits=2"},
      {"lowrank", "lowrank:rank=4,bits=4,feedback=on"},
      {"lowrank:feedback=off,bits=32,rank=1", "lowrank:rank=1,bits=32,feedback=off"},
      {"lq", "lq:q=2"},
      {"lq:q=INF,block=7", "lq:q=inf,block=7"},
      {"terngrad:exchange=scatter", "terngrad:exchange=scatter"}};
  for (const auto& [given, canonical] : table) {
    EXPECT_EQ(Method(given).str(), canonical);
    EXPECT_EQ(Method(canonical).str(), canonical);
    EXPECT_TRUE(Method(canonical) == Method(given)) << given;
  }
}

TEST(MethodString, IsReadAsPeopleTypeIt) {
  for (const char* typed :
       {"QSGD:Bits=3,Block=64", " qsgd : bits = 3 , block = 64 ", "qsgd:bits=3,block=64\r\n",
        "qsgd:bits=3.0,block=64.,", "qsgd:bits=3;block=64;", "qsgd:bits=3:block=64",
        "qsgd,bits=3,block=64", "'\"qsgd:bits=3,block=64\"'", "\\\"qsgd:bits=3,block=64\\\"",
        "`qsgd:bits=3,block=64`,", "qsgd:bits='3',block=\"64\"", "\u201cqsgd:bits=3,block=64\u201d",
        "\ufeffqsgd:\u00a0bits=3,block=64\u200b", "qsgd\uff1abits\uff1d3\uff0cblock=64"}) {
    EXPECT_EQ(Method(typed).str(), "qsgd:bits=3,block=64") << typed;
  }
}

TEST(MethodString, SetsTheOptionsItNames) {
  const std::vector<std::pair<const char*, MethodOptions>> table = {
      {"dense:exchange=allgather", {.exchange = Exchange::kAllGather}},
      {"qsgd", {.family = Family::kQuantised, .levels = 7, .block = 128}},
      {"qsgd:bits=8,block=0", {.family = Family::kQuantised, .levels = 127}},
      {"qsgd:levels=300,block=5,norm=l2,coding=elias",
       {.family = Family::kQuantised,
        .levels = 300,
        .block = 5,
        .norm_order = 2,
        .coding = Coding::kElias}},
      {"lq:q=3", {.family = Family::kQuantised, .norm_order = 3}},
      {"terngrad:exchange=server", {.family = Family::kQuantised, .exchange = Exchange::kServer}},
      {"entry", {.family = Family::kEntry, .fraction = 0.1}},
      {"entry:s=9,draw=independent",
       {.family = Family::kEntry, .budget = 9, .draw = Draw::kIndependent}},
      {"spectral:exchange=scatter",
       {.family = Family::kSpectral, .budget = 3, .exchange = Exchange::kScatter}},
      {"tight",
       {.family = Family::kLowRank,
        .budget = 32,
        .fraction = 1.0 / 31,
        .fold = Fold::kRows,
        .bits = 4,
        .feedback = true}},
      {"spectral:s=2.5,shape=rows,solver=svd",
       {.family = Family::kSpectral, .budget = 2.5, .fold = Fold::kRows, .solver = Solver::kSvd}}};
  for (const auto& [text, options] : table) EXPECT_TRUE(Method(text).options() == options) << text;
  EXPECT_EQ(Method().str(), "qsgd:bits=4");
  EXPECT_TRUE(Method("lowrank").without_feedback() == Method("lowrank:feedback=off"));
  EXPECT_TRUE(Method("terngrad") == Method("lq:q=inf"));
  EXPECT_TRUE(Method("qsgd:exchange=server").codes_like(Method("qsgd:levels=7")));
  EXPECT_FALSE(Method("qsgd").codes_like(Method("qsgd:block=64")));
  EXPECT_EQ(Method("spectral:exchange=server").exact().str(), "dense:exchange=server");
}

TEST(MethodString, ABadOneIsNamedWithWhatIsValid) {
  const std::vector<std::array<std::string, 3>> table = {
      {"", "unknown name ''", "dense, spectral, entry, qsgd"},
      {"qsdg", "'qsdg'", "did you mean 'qsgd'"},
      {"qsgd bits=4", "'qsgdbits=4'", "name[:key=value,...]"},
      {"\"qsgd:", "quote is not closed", "may be missing"},
      {"qsgd:bits=4 block=64", "'bits=4block=64'", "as in 'qsgd:bits=4,block=64'"},
      {"spectral:s=2,5", "option '5'", "a number holds no comma"},
      {"qsgd:4", "'4'", "key=value"},
      {"qsgd:block=1k", "not '1k'", "whole number"},
      {"entry:fraction=5%", "not '5%'", "up to 1"},
      {"hadamard:feedback", "option 'feedback'", "key=value"},
      {"tight:rank=8", "no option 'rank'", "max_rank"},
      {"qsgd:=4", "'=4'", "key=value"},
      {"qsgd:bits=", "not ''", "2 to 8"},
      {"qsgd:bits=1", "not '1'", "2 to 8"},
      {"qsgd:bits=9", "not '9'", "2 to 8"},
      {"qsgd:bits=3.5", "not '3.5'", "whole number"},
      {"qsgd:bits=4x", "not '4x'", "2 to 8"},
      {"qsgd:bits=4,bits=4", "'bits'", "only once"},
      {"qsgd:bits=4,levels=7", "bits or levels", "not both"},
      {"qsgd:levels=32768", "not '32768'", "1 to 32767"},
      {"qsgd:block=-1", "not '-1'", "0 for the layer"},
      {"qsgd:block=1e30", "not '1e30'", "2^40"},
      {"qsgd:norm=l1", "norm 'l1'", "max, l2"},
      {"qsgd:bit=4", "no option 'bit'", "did you mean 'bits'"},
      {"dense:s=3", "no option 's'", "exchange"},
      {"dense:exchange=ring", "'ring'", "allgather, scatter, server"},
      {"spectral:s=0", "not '0'", "0.001"},
      {"spectral:s=nan", "not 'nan'", "0.001"},
      {"spectral:s=inf", "not 'inf'", "1e12"},
      {"spectral:shape=square", "'square'", "paper, rows"},
      {"entry:fraction=1.5", "not '1.5'", "up to 1"},
      {"entry:s=3,fraction=0.5", "fraction or s", "not both"},
      {"hadamard:bits=0", "not '0'", "1 to 8"},
      {"hadamard:feedback=yes", "'yes'", "off, on"},
      {"dense:feedback=on", "must be off", "no error"},
      {"entry:feedback=on", "without bound", "'hadamard:feedback=on'"},
      {"spectral:feedback=on", "without bound", "'lowrank'"},
      {"terngrad:feedback=on", "without bound", "3 or more bits"},
      {"qsgd:bits=2,feedback=on", "without bound", "3 or more bits"},
      {"qsgd:norm=l2,feedback=on", "without bound", "norm=max"},
      {"fourier:feedback=on", "without bound", "'hadamard:feedback=on'"},
      {"fourier:bits=1", "not '1'", "2 to 8, or 32"},
      {"spectral:bits=16", "not '16'", "2 to 8, or 32"},
      {"lowrank:rank=65", "not '65'", "1 to 64"},
      {"lq:q=0.5", "not '0.5'", "from 1 up"},
      {"terngrad:q=2", "no option 'q'", "block"},
      {std::string("qsgd\0\xff", 6), "'qsgd\\x00\\xff'", "valid names"},
      {std::string(5000, 'a'), "5000 bytes", "at most 1024"}};
  for (const auto& row : table) {
    const std::string message = message_of<InvalidArgument>([&] { return Method(row[0]); });
    EXPECT_PRED_FORMAT2(IsSubstring, row[1], message);
    EXPECT_PRED_FORMAT2(IsSubstring, row[2], message);
    EXPECT_LT(message.size(), 400U);
  }
}

// With ties, zeros, and magnitudes that spread more widely from seed to seed.
Values coefficients(uint64_t seed) {
  Values values = noise(1 + seed % 40, seed);
  for (double& value : values) {
    value = seed % 3 == 0 ? std::rint(2 * value) : value * std::exp(value * (seed % 11));
  }
  return values;
}

TEST(Probabilities, MatchWorkedExamples) {
  const auto check = [](const Values& given, double budget, const Values& expected) {
    EXPECT_LE(relative_error(probabilities(given, budget), expected), 1e-15);
    EXPECT_LE(relative_error(paper_probabilities(given, budget), expected), 1e-15);
  };
  check({1, -1, 2}, 1, {0.25, 0.25, 0.5});
  check({1, 10, -3, 0}, 2, {0.25, 1, 0.75, 0});
  check({100, 10, 1, 1}, 3, {1, 1, 0.5, 0.5});
  check({5, 0, 1e-300}, 7, {1, 0, 1});
  check({0, 0}, 1, {0, 0});
  check({}, 1, {});
  EXPECT_EQ(probabilities(Values(4, 1.7e308), 2), Values(4, 0.5));
  EXPECT_EQ(probabilities(Values(4, 5e-324), 1), Values(4, 0.25));
  EXPECT_EQ(probabilities(Values{1e300, 1e-300, 1e-300}, 2), (Values{1, 0.5, 0.5}));
  EXPECT_EQ(probabilities(Values{3, 0, 1}, HUGE_VAL), (Values{1, 0, 1}));
}

TEST(Probabilities, MatchTheSortedAlgorithm) {
  for (uint64_t seed = 0; seed < 500; ++seed) {
    for (const double budget : {0.3, 1.0, 2.0, 3.5, 12.0, 39.0}) {
      const Values values = coefficients(seed);
      ASSERT_LE(relative_error(probabilities(values, budget), paper_probabilities(values, budget)),
                1e-12)
          << seed << " " << budget;
    }
  }
}

// An atom with no chance of being drawn would be a bias.
TEST(Probabilities, LeaveNoAtomOut) {
  for (const double tiny : {1e-10, 1e-17, 1e-200}) {
    for (const Values& values : {Values{1, tiny}, Values{1, 1, tiny}, Values{3, 2, 1, tiny}}) {
      const Values p = probabilities(values, std::ssize(values) - 1);
      EXPECT_GT(p.back(), 0) << tiny << " " << values.size();
    }
  }
}

TEST(Probabilities, RefuseBadInput) {
  const auto message = [](const Values& values, double budget) {
    return message_of<InvalidArgument>([&] { return probabilities(values, budget); });
  };
  EXPECT_PRED_FORMAT2(IsSubstring, "above 0, not 0", message({1}, 0));
  EXPECT_PRED_FORMAT2(IsSubstring, "not -2", message({1}, -2));
  EXPECT_PRED_FORMAT2(IsSubstring, "not nan", message({1}, NAN));
  EXPECT_PRED_FORMAT2(IsSubstring, "coefficient 1 is inf", message({1, HUGE_VAL}, 1));
}

TEST(Tickets, FollowTheProbabilitiesAndFitTheSlots) {
  for (uint64_t seed = 0; seed < 500; ++seed) {
    for (const double budget : {0.3, 1.0, 3.0, 3.5, 39.0}) {
      Values values = coefficients(seed);
      for (double& value : values) value = std::abs(value);
      std::vector<uint32_t> tickets(values.size());
      assign_tickets(values.data(), std::ssize(values), budget, tickets.data());
      ASSERT_LE(std::accumulate(tickets.begin(), tickets.end(), 0.0), std::ceil(budget) * kCertain);
      const Values p = paper_probabilities(values, budget);
      for (size_t i = 0; i < p.size(); ++i) {
        ASSERT_EQ(tickets[i] > 0, values[i] > 0);
        ASSERT_LE(tickets[i], kCertain);
        ASSERT_NEAR(tickets[i], p[i] * kCertain, 2.0 * p.size());
      }
    }
  }
}

TEST(Draws, KeepEachAtomWithItsProbability) {
  constexpr int kTrials = 20000;
  const Values p = {0.5, 0, 1, 0.03125, 0.5, 0.25, 0.96875};
  std::vector<uint32_t> tickets(p.size());
  for (size_t i = 0; i < p.size(); ++i) tickets[i] = static_cast<uint32_t>(p[i] * kCertain);
  for (const Draw draw : {Draw::kFixed, Draw::kIndependent}) {
    Values kept(p.size());
    Values counts(p.size() + 1);
    for (uint64_t trial = 0; trial < kTrials; ++trial) {
      std::vector<uint32_t> drawn(p.size());
      drawn.resize(draw_atoms(tickets.data(), std::ssize(p), draw, {trial, 1}, drawn.data()));
      for (const uint32_t atom : drawn) kept[atom] += 1;
      counts[drawn.size()] += 1;
    }
    for (size_t i = 0; i < p.size(); ++i) {
      EXPECT_NEAR(kept[i], kTrials * p[i], 5 * std::sqrt(kTrials * p[i] * (1 - p[i]))) << i;
    }
    EXPECT_EQ(counts[3] + counts[4] == kTrials, draw == Draw::kFixed);
  }
}

TEST(Draws, KeepEachAtomWithItsProbabilityWhenSplitIntoGroups) {
  constexpr int kTrials = 20000;
  const std::vector<Values> groups = {{0.5, 0.25}, {0.125}, {}, {0.75, 1, 0.875, 0.5}, {0.5, 0.5}};
  Values kept(9);
  for (uint64_t trial = 0; trial < kTrials; ++trial) {
    const RandomWords words = {trial, 1};
    FixedDraw whole;
    for (size_t group = 0, atom = 0; group < groups.size(); ++group) {
      const double total = std::accumulate(groups[group].begin(), groups[group].end(), 0.0);
      const uint32_t first_slot = whole.drawn();
      FixedDraw own = whole.split(std::llround(total * kCertain), words[kGroupWords + group]);
      ASSERT_EQ(own.drawn(), first_slot);
      for (const double p : groups[group]) {
        kept[atom] += own.pass(std::llround(p * kCertain), words[atom]);
        ++atom;
      }
      ASSERT_EQ(own.drawn(), whole.drawn());
    }
    ASSERT_EQ(whole.drawn(), 5U);
  }
  auto count = kept.begin();
  for (const Values& group : groups) {
    for (const double p : group) {
      EXPECT_NEAR(*count++, kTrials * p, 5 * std::sqrt(kTrials * p * (1 - p)));
    }
  }
}

// The three vectors for Philox4x32-10 that its authors publish with Random123.
TEST(Philox, GivesTheKnownAnswers) {
  using Four = std::array<uint32_t, 4>;
  const auto words = [](uint64_t key, uint64_t subsequence, uint64_t counter) {
    return std::bit_cast<Four>(philox(key, subsequence, counter));
  };
  EXPECT_EQ(words(0, 0, 0), (Four{0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8}));
  EXPECT_EQ(words(~0ULL, ~0ULL, ~0ULL), (Four{0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd}));
  EXPECT_EQ(words(0x299f31d0a4093822, 0x0370734413198a2e, 0x85a308d3243f6a88),
            (Four{0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1}));
  EXPECT_EQ((RandomWords{5, 6}[14]), words(5, 6, 3)[2]);
}

TEST(PortablePower, IsCloseToTheLibrarys) {
  for (int i = 1; i <= 1000; ++i) {
    for (const float exponent : {1.0F / 3, 1.5F, 3.0F, 7.0F}) {
      const float base = static_cast<float>(i) / 250;
      ASSERT_NEAR(portable_pow(base, exponent) / std::pow(double{base}, exponent), 1, 1e-5);
    }
  }
}

TEST(Cutting, CoversALayerWithWholeBlocksAndRows) {
  const std::vector<std::pair<const char*, int64_t>> units = {
      {"dense", 1},     {"qsgd:block=37", 37}, {"terngrad", 1}, {"entry", 1},
      {"spectral", 18}, {"hadamard", 1024},    {"fourier", 64}, {"lowrank", 9}};
  for (const auto& [method, unit] : units) {
    for (const Shape& shape : {Shape{2, 1, 3, 3}, {64, 33, 3, 3}, {1 << 15, 1 << 14, 3, 3}}) {
      for (const int64_t count : {1, 3, 1000}) {
        int64_t next = 0;
        for (const Piece& piece :
             cut_layer(Method(method).options(), DType::kFloat16, shape, count)) {
          ASSERT_EQ(piece.offset, 2 * next);
          ASSERT_EQ(next % unit, 0);
          ASSERT_TRUE(piece.entries > 0 && piece.entries <= kMaxPieceEntries);
          next += piece.entries;
        }
        EXPECT_EQ(next, count_entries(shape)) << method;
      }
    }
  }
}

TEST(Shapes, BadOnesAreRefused) {
  const auto message = [](const Shape& shape) {
    return message_of<InvalidArgument>([&] { return count_entries(shape); });
  };
  EXPECT_PRED_FORMAT2(IsSubstring, "[3, -1] has a negative size", message({3, -1}));
  EXPECT_PRED_FORMAT2(IsSubstring, "too large", message(Shape(4, 1 << 16)));
  EXPECT_PRED_FORMAT2(IsSubstring, "65 dimensions", message(Shape(65, 1)));
  EXPECT_PRED_FORMAT2(IsSubstring, "at most 1099511627776", message({kMaxEntries + 1}));
  EXPECT_EQ(count_entries({1 << 20, 1 << 20}), kMaxEntries);
  EXPECT_EQ(count_entries(Shape(kMaxDimensions, 1)), 1);
  EXPECT_THROW(size_of(static_cast<DType>(4)), InvalidArgument);
}

}  // namespace
}  // namespace atomo::test
