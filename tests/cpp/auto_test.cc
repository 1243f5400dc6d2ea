// The methods that choose for each layer: `auto`, and `tight`.
#include <limits>
#include <set>

#include "reducer/choice.h"
#include "support/job.h"

namespace atomo::test {
namespace {

// Exact; light; and heavy compression.
LayerOptions layer_in(size_t bucket, double bound, double dense_seconds) {
  return {bucket, bound, {{dense_seconds, 0}, {3, 0.03}, {2, 0.5}}};
}

TEST(Choice, IsTheFastestWithinEachLayersBound) {
  const std::vector layers = {layer_in(0, 1, 10), layer_in(0, 0.1, 10), layer_in(0, 0, 10),
                              layer_in(0, 1, 1)};
  EXPECT_EQ(fastest(layers), (Choice{2, 1, 0, 0}));
}

TEST(Choice, BucketsWaitForTheirGradientsAndForEachOther) {
  const std::vector layers = {layer_in(0, 1, 10), layer_in(1, 1, 10)};
  EXPECT_EQ(finish_time(layers, {0, 1}, Values{0, 4}), 13);
  EXPECT_EQ(finish_time(layers, {2, 1}, Values{0, 4}), 7);
}

TEST(Choice, SpendsOnlyTheTimeThatTheBackwardPassHides) {
  const std::vector layers = {layer_in(0, 1, 10), layer_in(0, 1, 10), layer_in(1, 1, 10)};
  const Choice quick = fastest(layers);
  EXPECT_EQ(relax(layers, quick, Values{0, 0}), (Choice{2, 2, 2}));
  EXPECT_EQ(relax(layers, quick, Values{0, 13}), (Choice{0, 1, 2}));
  EXPECT_EQ(relax(layers, quick, Values{0, 20}), (Choice{0, 0, 2}));
}

TEST(Tight, TakesAtomsWhereTheyAreAffordableAndAThirtiethOfTheBytesEverywhere) {
  const auto route = [](const char* method, const Shape& shape) {
    const Route found = route_once(Method(method), DType::kFloat32, shape);
    EXPECT_LE(30 * planned_bytes(found.pieces), count_bytes(DType::kFloat32, shape))
        << spell(shape);
    const auto* atoms = std::get_if<TightLayout>(&found.pieces[0].layout);
    return atoms != nullptr ? concat("rank ", atoms->rank) : found.method.str();
  };
  EXPECT_EQ(route("tight", {384, 128}), "rank 23");
  EXPECT_EQ(route("tight", {64, 32, 3, 3}), "rank 12");
  EXPECT_EQ(route("tight", {768, 3072}), "rank 155");
  EXPECT_EQ(route("tight:bits=3", {768, 3072}), "rank 206");
  EXPECT_EQ(route("tight:max_rank=2", {768, 3072}), "rank 155");
  EXPECT_EQ(route("tight:ratio=200", {768, 3072}), "rank 22");
  EXPECT_EQ(route("tight", {100000}), "hadamard:bits=1");
  EXPECT_EQ(route("tight:feedback=off", {384, 128}), "hadamard:bits=1");
}

// A rank's made-up clock, which only the bytes that it receives move on.
thread_local double seconds = 0;

struct MadeUpEvent final : TimingEvent {
  double seconds_since(const TimingEvent& earlier) const override {
    return time - static_cast<const MadeUpEvent&>(earlier).time;
  }

  double time = seconds;
};

struct EngineWithMadeUpClock final : EngineWithRounds {
  using EngineWithRounds::EngineWithRounds;
  std::unique_ptr<TimingEvent> record_event() override { return std::make_unique<MadeUpEvent>(); }
};

class SlowLink final : public Transport {
 public:
  explicit SlowLink(std::shared_ptr<Transport> inner) : inner_(std::move(inner)) {}

  int rank() const override { return inner_->rank(); }
  int size() const override { return inner_->size(); }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    seconds += 1e-6 * static_cast<double>(receives[1 - rank()].num_bytes);
    inner_->start_exchange(channel, sends, receives);
  }
  void wait(int channel) override { inner_->wait(channel); }
  void abandon() noexcept override { inner_->abandon(); }

 private:
  std::shared_ptr<Transport> inner_;
};

Rank slowed(const Rank& rank) {
  return {std::make_shared<EngineWithMadeUpClock>(rank.engine, rank.engine->round_bytes()),
          std::make_shared<SlowLink>(rank.transport)};
}

TEST(Auto, TakesTheFewestBytesThatTheBoundAndTheSpectrumAllowOnASlowLink) {
  each_rank(2, [](const Rank& rank) {
    Job job(slowed(rank), {{"auto:variance=0.05", {128, 128}},
                           {"auto:variance=0.7", {128, 128}},
                           {"auto:variance=0.05", {128, 128}}});
    job.write(2, matrix_with({5, 3}, 128, 128, rank.index()));
    job.inputs = job.bucket.read();
    for (int step = 0; step < 5; ++step) job.step();
    const std::vector<LayerStats> layers = job.table.stats().layers;
    EXPECT_EQ(layers[0].method, "hadamard:bits=4");
    EXPECT_EQ(layers[1].method, "hadamard:bits=1");
    EXPECT_EQ(Method(layers[2].method).options().family, Family::kSpectral);
  });
}

// One layer of `auto` on a slow link, whose gradient has rank 2 or full rank as a step asks.
struct ChangingLayer {
  explicit ChangingLayer(const Rank& rank, const std::string& method = "auto:variance=0.05")
      : job(slowed(rank), {{method, {128, 128}}}) {}

  // Returns the variance of the mean.
  double step(bool low_rank) {
    Values mean(size_t{128} * 128);
    for (int rank = 0; rank < 2; ++rank) {
      const Values values = low_rank ? matrix_with({5, 3}, 128, 128, rank) : job.gradient(0, rank);
      if (rank == job.rank.index()) job.write(0, values);
      add_to(mean, values, 0.5);
    }
    return std::pow(relative_error(job.values_in(job.reduce(Combine::mean(2)), 0), mean), 2);
  }
  Method method() const { return job.table.in_force(0).method; }

  Job job;
};

TEST(Auto, IsNotMisledByStepsOfLowRank) {
  each_rank(2, [](const Rank& rank) {
    for (const int full_rank_step : {1, 2, 4}) {
      ChangingLayer layer(rank);
      for (int step = 1; step <= 4; ++step) layer.step(step != full_rank_step);
      EXPECT_LT(layer.step(false), 0.05) << full_rank_step;
      EXPECT_EQ(layer.method(), Method("hadamard:bits=4"));
    }
  });
}

TEST(Auto, MovesALayerWhoseRankHasGrownAtItsNextSample) {
  each_rank(2, [](const Rank& rank) {
    ChangingLayer layer(rank);
    for (int step = 0; step < 22; ++step) EXPECT_LT(layer.step(true), 0.05);
    EXPECT_EQ(layer.method().options().family, Family::kSpectral);
    for (int step = 22; step <= 26; ++step) EXPECT_GT(layer.step(false), 1);
    EXPECT_LT(layer.step(false), 0.05);
    EXPECT_EQ(layer.job.table.progress(0).chosen, Method("hadamard:bits=4"));
  });
}

TEST(Auto, ARaceDoesNotUndoAMove) {
  each_rank(2, [](const Rank& rank) {
    Job job(slowed(rank), Layers(2, {"auto:variance=0.05", {128, 128}}));
    for (int step = 1; step <= 13; ++step) {
      job.bucket.write(job.inputs);
      if (step <= 4) job.write(1, matrix_with({5, 3}, 128, 128, rank.index()));
      for (const Slot& slot : job.slots) {
        seconds += 0.1;  // The backward pass hides the first bucket's dense exchange.
        job.reducer.all_reduce({&slot, 1}, job.bucket.data(), job.bucket.data(), Combine::mean(2));
      }
      EXPECT_EQ(job.table.status(1).undecided, step < 13) << step;
      EXPECT_EQ(job.table.status(1).tuned == Family::kSpectral, step >= 5 && step < 12) << step;
    }
  });
}

TEST(Auto, GuardsARestoredChoiceAtTheFirstRanksSteps) {
  each_rank(2, [](const Rank& rank) {
    ChangingLayer layer(rank);
    layer.job.table.restore(0, {rank.index() == 0 ? 139U : 5U, Method("hadamard:bits=1"), nullptr});
    for (int step = 139; step <= 142; ++step) EXPECT_GT(layer.step(false), 0.05);
    EXPECT_LT(layer.step(false), 0.05);
  });
}

TEST(Auto, MeetsEachOfSeveralTensorsThatShareANumber) {
  each_rank(1, [](const Rank& rank) {
    for (const uint64_t tensors : {3, 7, 9, 21}) {
      Job job(rank, {{"auto", {64}}});
      job.table.restore(0, {0, Method("qsgd:bits=4"), nullptr});
      Link link(*job.rank.engine, *job.rank.transport);
      VarianceGuard guard(job.table, link);
      std::set<uint64_t> met;
      for (uint64_t step = 0; step < tensors * 63 * 3; ++step) {
        if (guard.is_due(0, job.table.status(0))) met.insert(step % tensors);
        guard.count(job.slots[0], job.table.status(0));
        guard.review(Collective::kAllReduce, job.bucket.data());
        job.table.count_step(0, 0, 0);
      }
      EXPECT_EQ(met.size(), tensors);
    }
  });
}

TEST(Auto, MovesAsAFreshResumeDoesAfterALoadInMidRun) {
  each_rank(2, [](const Rank& rank) {
    // Returns the step in which the layer moves.
    const auto resume = [](ChangingLayer& layer, uint64_t step) {
      const Method loose("hadamard:bits=1");
      layer.job.table.restore(0, {step, loose, nullptr});
      for (int left = 20; left > 0 && layer.method() == loose; --left) layer.step(false);
      return layer.job.table.progress(0).step - 1;
    };
    ChangingLayer layer(rank);
    EXPECT_EQ(resume(layer, 100), 102U);
    layer.step(false);
    EXPECT_EQ(resume(layer, 100), 102U);  // This load undoes a move.

    ChangingLayer other(rank);
    other.job.table.restore(0, {99, Method("hadamard:bits=1"), nullptr});
    other.step(false);
    // This load changes no method, and the ranks do not even get the same step.
    const uint64_t ahead = rank.index() == 0 ? 0 : 1000;
    EXPECT_EQ(resume(other, 135 + ahead), 142 + ahead);
  });
}

TEST(Auto, TakesNoAtomsOfTensorsThatShareANumberOrOfASumOverRanks) {
  each_rank(2, [](const Rank& rank) {
    const auto family = [&](const char* method, bool unnamed, bool has_key) {
      ChangingLayer layer(rank, method);
      layer.job.table.replace(0, {"", {128, 128}, DType::kFloat32, Method(method), 0, unnamed});
      if (has_key) layer.job.table.note_key(0);
      for (int step = 0; step < 5; ++step) layer.step(true);
      return layer.method().options().family;
    };
    EXPECT_EQ(family("auto", true, true), Family::kSpectral);
    EXPECT_EQ(family("auto", true, false), Family::kHadamard);
    EXPECT_EQ(family("auto:exchange=scatter", false, false), Family::kHadamard);
  });
}

TEST(Auto, SaysBeforehandInWhichFewStepsItTalks) {
  each_rank(2, [](const Rank& rank) {
    Job job(slowed(rank), {{"auto", {2000}}});
    job.table.restore(0, {1, Method("qsgd:bits=4"), nullptr});
    Link link(*job.rank.engine, *job.rank.transport);
    Tuner tuner(job.table, link);
    std::vector<int> with_work;
    for (int step = 1; step < 150; ++step) {
      const bool has_work = tuner.has_work(job.slots);
      if (has_work) with_work.push_back(step);
      const double before = seconds;
      tuner.end_step();
      tuner.open(job.slots);
      tuner.begin(Collective::kAllReduce, job.slots, job.bucket.data());
      tuner.end();
      job.table.count_step(0, 0, 0);
      EXPECT_EQ(seconds > before, has_work) << step;
    }
    EXPECT_EQ(with_work, (std::vector{1, 102, 142}));
  });
}

TEST(Auto, WaitsForAGradientThatShowsSomething) {
  each_rank(2, [](const Rank& rank) {
    Job job(rank, {{"auto", {2000}}, {"auto", {2000}}});
    const Bytes sound = job.inputs;
    job.write(0, Values(2000, std::numeric_limits<double>::infinity()));
    job.write(1, Values(2000));
    job.inputs = job.bucket.read();
    for (int step = 0; step < 6; ++step) job.step();
    EXPECT_TRUE(job.table.status(0).undecided);
    std::copy_n(sound.begin(), 2000 * sizeof(float), job.inputs.begin());
    for (int step = 6; step < 9; ++step) job.step();
    EXPECT_FALSE(job.table.status(0).undecided);
    EXPECT_TRUE(job.table.status(1).undecided);
    for (int step = 9; step < 65; ++step) job.step();
    EXPECT_EQ(job.table.progress(1).chosen, Method(kDefaultMethod));
  });
}

}  // namespace
}  // namespace atomo::test
