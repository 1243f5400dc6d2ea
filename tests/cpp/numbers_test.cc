// Properties of a mean at the edges of the numbers, over every method, dtype and way to take it.
//
// A turn is one dtype and one way, and gives each method one pattern. The usual run takes as many
// turns as the engine affords. The disabled tests take all.
#include <cfloat>
#include <random>

#include "support/examples.h"
#include "support/job.h"
#include "support/patterns.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

constexpr int kRanks = 3;  // A third is not exact.
constexpr int kSteps = 3;

enum class Way { kAllGather, kScatter, kServer, kReduceScatter, kDedicatedServer };
constexpr std::array kWays = {"allgather", "scatter", "server", "reduce-scatter", "collect"};
constexpr int kPairs = kWays.size() * kDTypes.size();

Layers every_method() {
  Layers layers;
  for (const Example& example : all_examples())
    layers.push_back({example.text, example.layer_shape});
  return layers;
}

/// What happens to each entry of a result, as if in the product. Empty for nothing.
using PlantedFault = std::function<double(double value, int rank)>;

struct Turn {
  int number;
  PlantedFault fault = {};

  Way way() const { return static_cast<Way>(number % kWays.size()); }
  DType dtype() const { return kDTypes[number % kDTypes.size()]; }
  int first_sender() const { return way() == Way::kDedicatedServer ? 1 : 0; }
  std::string name() const {
    return concat("turn ", number, ": ", name_of(dtype()), " by ", kWays[number % kWays.size()]);
  }
  Layers adapt(Layers layers) const {
    for (Layer& layer : layers) layer.dtype = dtype();
    return way() <= Way::kServer ? over(kWays[number % kWays.size()], layers) : layers;
  }
};

/// Takes means of one bucket, and notes whether the ranks ever differ.
class Series {
 public:
  Series(const Rank& rank, const Turn& turn, const Layers& layers)
      : job(rank, turn.adapt(layers), {.seed = 7, .measure_variance = true}), turn_(turn) {}

  Values gradient(size_t layer, const Pattern& pattern, int rank) const {
    const Layer& own = job.layers[layer];
    const Matrix matrix = fold(own.shape, Fold::kRows);
    return pattern.of_rank(rank, matrix.rows * matrix.columns, matrix.columns, own.dtype);
  }
  Bytes bucket_of(const std::vector<Pattern>& patterns, int rank) const {
    Bytes all;
    for (size_t i = 0; i < patterns.size(); ++i) {
      const Bytes own = to_bytes(gradient(i, patterns[i], rank), turn_.dtype());
      all.insert(all.end(), own.begin(), own.end());
    }
    return all;
  }

  /// In a reduce-scatter, every shard is `own`.
  Bytes mean_of(const Bytes& own) {
    job.bucket.write(own);
    std::byte* data = job.bucket.data();
    if (turn_.way() == Way::kReduceScatter) {
      Memory shards(*job.rank.engine, kRanks * own.size());
      for (int owner = 0; owner < kRanks; ++owner) shards.write(own, owner * own.size());
      job.reducer.reduce_scatter(job.slots, own.size(), shards.data(), data, Combine::mean(kRanks));
      return job.bucket.read();
    }
    if (turn_.way() == Way::kDedicatedServer) {
      job.reducer.collect(job.slots, data);
      job.reducer.broadcast(data, own.size());
    } else {
      job.reducer.all_reduce(job.slots, data, data, Combine::mean(kRanks));
    }
    Bytes result = job.bucket.read();
    if (turn_.fault) {
      Values values = from_bytes(result, turn_.dtype());
      for (double& value : values) value = turn_.fault(value, job.rank.index());
      result = to_bytes(values, turn_.dtype());
    }
    same_bits &= job.rank.agrees_on(result);
    return result;
  }

  Job job;
  bool same_bits = true;

 private:
  const Turn& turn_;
};

/// Sums over the steps of a layer, in units of its pattern's scale.
struct Outcome {
  double truth_squared = 0;
  double along_truth = 0;
  double error_squared = 0;
  double denormals_squared = 0;  ///< Of an error of the least denormal in every entry.
  double variance = 0;           ///< As the statistics have it, or -1.
  bool coded = false;

  void add(const Values& result, const Values& truth, int exponent, DType dtype) {
    for (size_t i = 0; i < truth.size(); ++i) {
      const double value = std::ldexp(result[i], -exponent);
      truth_squared += truth[i] * truth[i];
      along_truth += truth[i] * value;
      error_squared += (value - truth[i]) * (value - truth[i]);
    }
    const double least = std::ldexp(limits_of(dtype).least, -exponent);
    denormals_squared += static_cast<double>(truth.size()) * least * least;
  }
  bool finite() const { return std::isfinite(error_squared); }
  double gain() const { return along_truth / truth_squared; }
  double error() const { return std::sqrt(error_squared / truth_squared); }
  /// Each rank's share is rounded, and so is their sum, at most twice.
  double rounding(DType dtype) const {
    return 2 * (std::sqrt(denormals_squared / truth_squared) + limits_of(dtype).rounding) + 1e-4;
  }
};

/// What is wrong, a line each. Rank 0 judges the numbers, as the others have its bits.
class Judge {
 public:
  Judge(const Rank& rank, Turn turn) : rank_(rank), turn_(std::move(turn)) {}

  std::string check_scales(const Layers& layers) {
    const Limits limits = limits_of(turn_.dtype());
    const int bottom = std::ilogb(limits.least);
    const int top = std::ilogb(limits.largest) + 1;
    std::mt19937 generator(turn_.number);
    std::array<std::vector<Pattern>, 5> scales;
    for (size_t i = 0; i < layers.size(); ++i) {
      const auto kind = static_cast<Pattern::Kind>((i + turn_.number) % Pattern::kKinds);
      // Encoders change their ways at several powers of two, all near float32's range.
      const int low = std::max(bottom + 18, -160);
      const int anywhere = low + static_cast<int>(generator() % (std::min(top - 8, 160) - low));
      // The limit's mantissa breaks ties otherwise, so it has an ordinary scale of its own.
      const std::array exponents = {0, anywhere, bottom + 6, 0, top};
      for (size_t k = 0; k < scales.size(); ++k) scales[k].push_back({kind, exponents[k], k > 2});
    }
    std::vector<Outcome> ordinary;
    for (const std::vector<Pattern>& patterns : scales) {
      const std::vector<Outcome> outcomes = run(layers, patterns, kSteps);
      if (&patterns == scales.data() || &patterns == &scales[3]) ordinary = outcomes;
      for (size_t i = 0; i < outcomes.size(); ++i) {
        const Outcome& own = outcomes[i];
        const auto subject = [&] { return concat(layers[i].method, " on ", patterns[i].name()); };
        require(own.coded || layers[i].method == "dense", subject, " was not coded");
        if (!check_outcome(own, layers[i], patterns[i].exponent == top, subject)) continue;
        require(own.error() <= 1.5 * ordinary[i].error() + own.rounding(turn_.dtype()), subject,
                " has an error of ", own.error(), ", and at 2^0 of ", ordinary[i].error());
        const double variance = ordinary[i].variance;
        require(&patterns != &scales[1] ||
                    std::abs(own.variance - variance) <= std::abs(variance) / 2 + 1e-4,
                subject, " reports a variance of ", own.variance, ", and at 2^0 of ", variance);
      }
    }
    return complaints_;
  }

  /// A short layer's estimate says little, so a method's lengths are judged together.
  std::string check_lengths(const Layers& methods, const std::vector<int64_t>& lengths) {
    Layers layers;
    for (const Layer& layer : methods) {
      const bool matrix = Method(layer.method).needs_shape() || layer.shape[0] == 64;
      const bool tall = layer.shape[0] > layer.shape[1];
      for (const int64_t length : lengths) {
        layers.push_back({layer.method, !matrix ? Shape{length}
                                        : tall  ? Shape{length, 29}
                                                : Shape{13, length}});
      }
    }
    const auto outcomes =
        run(layers, std::vector(layers.size(), Pattern{Pattern::kNoise}), 2, lengths.size());
    for (size_t i = 0; i < outcomes.size(); ++i) {
      check_outcome(outcomes[i], methods[i], false, [&] { return methods[i].method; });
    }
    return complaints_;
  }

  /// Zeros leave a residual as it is, so after them a twin has to go on with the same bits.
  std::string check_non_finite(const Layers& layers) {
    Series series(rank_, turn_, layers);
    Series twin(rank_, turn_, layers);
    const Bytes clean =
        series.bucket_of(std::vector(layers.size(), Pattern{Pattern::kNoise}), rank_.index());
    Bytes spoiled = clean;
    std::mt19937 generator(turn_.number);
    for (size_t i = 0; i < layers.size(); ++i) {
      const int culprit = turn_.first_sender() + generator() % (kRanks - turn_.first_sender());
      const Bytes value =
          to_bytes({std::array{HUGE_VAL, -HUGE_VAL, double{NAN}}[generator() % 3]}, turn_.dtype());
      const size_t place = generator() % count_entries(layers[i].shape) * value.size();
      if (culprit != rank_.index()) continue;
      std::copy(value.begin(), value.end(), &spoiled[series.job.slots[i].offset + place]);
    }
    series.mean_of(clean);
    twin.mean_of(clean);
    const Bytes shown = series.mean_of(spoiled);
    twin.mean_of(Bytes(clean.size()));
    const Bytes after = series.mean_of(clean);
    const Bytes expected = twin.mean_of(clean);
    require(
        series.same_bits, [] { return "the ranks"; }, " have different bits");
    for (size_t i = 0; i < layers.size(); ++i) {
      const auto subject = [&] { return layers[i].method; };
      const Job& job = series.job;
      require(!all_finite(job.values_in(shown, i)), subject, " hid an inf or a NaN");
      require(all_finite(job.values_in(after, i)), subject, " is not finite a step later");
      // A dedicated server's workers never see the mean, so they cannot undo its step.
      if (turn_.first_sender() > 0 && Method(layers[i].method).options().feedback) continue;
      require(job.values_in(after, i) == job.values_in(expected, i), subject, " kept a trace");
    }
    return complaints_;
  }

  /// Through the trials and the race. The choice depends on the clock, and the bound does not.
  std::string check_auto() {
    const Limits limits = limits_of(turn_.dtype());
    std::vector<Pattern> patterns;
    for (int kind = 0; kind < Pattern::kKinds; ++kind) {
      for (const int exponent : {std::ilogb(limits.least) + 9, std::ilogb(limits.largest) + 1}) {
        patterns.push_back({static_cast<Pattern::Kind>(kind), exponent});
      }
    }
    const Layers layers(patterns.size(), {"auto:variance=0.05", {48, 16}});
    const std::vector<Outcome> outcomes = run(layers, patterns, 14);
    for (size_t i = 0; i < outcomes.size(); ++i) {
      const auto subject = [&] { return "auto on " + patterns[i].name(); };
      const double error = outcomes[i].error();
      if (!check_outcome(outcomes[i], layers[i], true, subject)) continue;
      require(error < 0.5 + outcomes[i].rounding(turn_.dtype()), subject, " is off by ", error);
    }
    return complaints_;
  }

 private:
  template <class Subject, class... Parts>
  bool require(bool holds, const Subject& subject, const Parts&... parts) {
    if (!holds) complaints_ += concat(turn_.name(), ": ", subject(), parts..., "\n");
    return holds;
  }

  /// Returns whether there is an error to go on with.
  bool check_outcome(const Outcome& own, const Layer& layer, bool clamped,
                     FunctionRef<std::string()> subject) {
    if (!require(own.finite(), subject, " is not finite")) return false;
    if (own.truth_squared == 0) {
      require(own.error_squared == 0, subject, " is not zero");
      return false;
    }
    // An unbiased method's error lies mostly across the truth. Others send at least a part of it.
    const Method method(layer.method);
    const bool biased =
        clamped || method.options().feedback || estimate_of(method) == Estimate::kBiased;
    // Clamping cuts a noisy estimate's large values, after which opposed ranks may cancel fully.
    const double noise = own.error() * (clamped ? 0.75 : 0.5);
    const double room = std::max(biased ? 0.98 : 0, 0.05 + noise + own.rounding(turn_.dtype()));
    return require(std::abs(own.gain() - 1) <= room, subject, " has a gain of ", own.gain());
  }

  /// One outcome for each `pooled` layers.
  std::vector<Outcome> run(const Layers& layers, const std::vector<Pattern>& patterns, int steps,
                           size_t pooled = 1) {
    Series series(rank_, turn_, layers);
    const Bytes own = series.bucket_of(patterns, rank_.index());
    std::vector<Bytes> results(steps);
    for (Bytes& result : results) result = series.mean_of(own);
    require(
        series.same_bits, [] { return "the ranks"; }, " have different bits");
    if (rank_.index() != 0) return {};

    series.job.reducer.read_errors();
    const Stats stats = series.job.table.stats();
    std::vector<Outcome> outcomes(layers.size() / pooled);
    for (size_t i = 0; i < layers.size(); ++i) {
      Values truth(count_entries(layers[i].shape));
      for (int sender = turn_.first_sender(); sender < kRanks; ++sender) {
        const Values share = series.gradient(i, patterns[i], sender);
        for (size_t k = 0; k < truth.size(); ++k) {
          truth[k] += std::ldexp(share[k], -patterns[i].exponent) / (kRanks - turn_.first_sender());
        }
      }
      Outcome& outcome = outcomes[i / pooled];
      for (const Bytes& result : results) {
        outcome.add(series.job.values_in(result, i), truth, patterns[i].exponent, turn_.dtype());
      }
      outcome.variance = stats.layers[i].variance.value_or(-1);
      outcome.coded = stats.layers[i].method != "dense";
    }
    return outcomes;
  }

  const Rank& rank_;
  Turn turn_;
  std::string complaints_;
};

class Numbers : public testing::Test {
 protected:
  static constexpr int kLongest = 140;

  void SetUp() override {
    if (kRanks > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  }

  static bool is_fast() { return test_rank_traits().trials >= 100; }
  static int usual_turns() { return is_fast() ? kPairs : 1; }
  static Layers small_methods() {
    Layers layers = every_method();
    std::erase_if(layers, [](const Layer& layer) { return count_entries(layer.shape) > 10000; });
    return layers;
  }
  static Layers usual_methods() { return is_fast() ? every_method() : small_methods(); }
  static std::vector<int64_t> lengths(int first, int stride) {
    std::vector<int64_t> all;
    for (int length = first; length <= kLongest; length += stride) all.push_back(length);
    return all;
  }

  static void each_turn(int turns, FunctionRef<std::string(Judge, int)> check) {
    each_rank(kRanks, [&](const Rank& rank) {
      for (int turn = 0; turn < turns; ++turn) EXPECT_EQ(check({rank, {turn}}, turn), "");
    });
  }
};

TEST_F(Numbers, ScaleChangesNeitherFinitenessNorTheError) {
  each_turn(usual_turns(), [](Judge judge, int) { return judge.check_scales(usual_methods()); });
}

TEST_F(Numbers, AnInfOrNanShowsOnEveryRankAndLeavesNoTrace) {
  each_turn(usual_turns(),
            [](Judge judge, int) { return judge.check_non_finite(usual_methods()); });
}

TEST_F(Numbers, EveryShortLengthIsEstimated) {
  if (!is_fast()) GTEST_SKIP() << "so many layers are too slow here";
  each_turn(kPairs, [](Judge judge, int turn) {
    return judge.check_lengths(small_methods(), lengths(turn + 1, kPairs));
  });
}

TEST_F(Numbers, AutoDecidesOnDenormalsAndAtTheLimit) {
  if (!is_fast()) GTEST_SKIP() << "a survey is too slow here";
  each_turn(kWays.size(), [](Judge judge, int) { return judge.check_auto(); });
}

TEST_F(Numbers, PlantedFaultsAreCaught) {
  if (!is_fast()) GTEST_SKIP() << "the checks are the same on every engine";
  const std::vector<std::pair<const char*, PlantedFault>> faults = {
      {"is not finite", [](double v, int) { return std::abs(3 * v) > FLT_MAX ? HUGE_VAL : v; }},
      {"has a gain of 0", [](double v, int) { return std::abs(v) < FLT_MIN ? 0 : v; }},
      {"has a gain of 0.8", [](double v, int) { return v * 0.85; }},
      {"has an error of", [](double v, int) { return std::abs(v) > 0x1p100 ? v * 0.99 : v; }},
      {"is not zero", [](double v, int) { return v == 0 ? 0x1p-149 : v; }},
      {"different bits", [](double v, int rank) { return rank == 2 ? v * (1 + 0x1p-23) : v; }},
      {"hid an inf or a NaN", [](double v, int) { return std::isfinite(v) ? v : 0; }}};
  const Layers layers(Pattern::kKinds, {"qsgd:bits=8", {16, 16}});
  each_rank(kRanks, [&](const Rank& rank) {
    for (const auto& [complaint, fault] : faults) {
      Judge judge(rank, {0, fault});
      judge.check_scales(layers);
      const std::string complaints = judge.check_non_finite(layers);
      if (rank.index() != 0) continue;
      EXPECT_PRED_FORMAT2(IsSubstring, complaint, complaints);
    }
  });
}

// The numbers of ways, dtypes and patterns share no factor, so these turns hold each mix once.
TEST_F(Numbers, DISABLED_EveryPatternInEveryDtypeByEveryWay) {
  each_turn(kPairs * Pattern::kKinds, [](Judge judge, int) {
    judge.check_scales(every_method());
    return judge.check_non_finite(every_method());
  });
}

TEST_F(Numbers, DISABLED_EveryShortLengthInEveryDtypeByEveryWay) {
  each_turn(kPairs, [](Judge judge, int) {
    judge.check_auto();
    return judge.check_lengths(small_methods(), lengths(1, 1));
  });
}

}  // namespace
}  // namespace atomo::test
