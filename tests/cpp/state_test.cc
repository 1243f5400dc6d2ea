// What a reducer keeps between steps: residuals, the warm-up and sampled variances.
#include <limits>

#include "support/job.h"

namespace atomo::test {
namespace {

using KeptState = RanksTest;

// The first is scattered in two pieces.
Layers with_feedback() {
  return {{"hadamard:bits=1,feedback=on", {4201}},
          {"dense", {31}},
          {"lowrank:rank=2", {24, 6, 3, 3}, DType::kFloat64},
          {"qsgd:bits=3,feedback=on", {301}, DType::kFloat16}};
}
constexpr std::array<uint32_t, 3> kWithResiduals = {0, 2, 3};

Values residual_of(Job& job, uint32_t layer) {
  const auto saved = job.reducer.save_residual(layer);
  return scaled(from_bytes(saved->values, saved->dtype), 1 / saved->loss_scale);
}

std::vector<Values> all_kept(Job& job) {
  std::vector<Values> all;
  for (const uint32_t layer : kWithResiduals) {
    all.push_back(residual_of(job, layer));
    const auto saved = job.reducer.save_residual(layer);
    all.emplace_back(saved->warm.begin(), saved->warm.end());
  }
  return all;
}

Values mean_over_ranks(const Rank& rank, const Values& own) {
  Link link(*rank.engine, *rank.transport);
  Values mean(own.size());
  for (const Values& values : gather_numbers(link, own)) add_to(mean, values, 1.0 / rank.count());
  return mean;
}

// Reduces what the bucket holds, each layer in a bucket of its own.
Bytes reduce_apart(Job& job) {
  for (const Slot& slot : job.slots) {
    job.reducer.all_reduce({&slot, 1}, job.bucket.data(), job.bucket.data(),
                           Combine::mean(job.rank.count()));
  }
  return job.bucket.read();
}

TEST_P(KeptState, WhatWasSentAndWhatWasKeptAddUpToTheGradients) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    if (exchange == "auto") return;
    Job job(rank, over(exchange, with_feedback()));
    const std::array steps = {job.step(), job.step()};
    EXPECT_TRUE(rank.agrees_on(steps[1]));
    for (const uint32_t layer : kWithResiduals) {
      Values total = job.values_in(steps[0], layer);
      add_to(total, job.values_in(steps[1], layer));
      const Values wanted = scaled(job.plain_mean(layer), 2);
      EXPECT_GT(relative_error(total, wanted), 0.05) << "layer " << layer;
      add_to(total, mean_over_ranks(rank, residual_of(job, layer)));
      EXPECT_LT(relative_error(total, wanted), layer == 3 ? 2e-3 : 1e-5) << "layer " << layer;
    }
  });
}

TEST_P(KeptState, ResidualsSurviveOtherBucketsAndACheckpoint) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layers layers = over("scatter", with_feedback());
    Job job(rank, layers);
    job.step();
    Job resumed(rank, layers);
    for (uint32_t layer = 0; layer < layers.size(); ++layer) {
      resumed.table.restore(layer, {1, {}, job.reducer.save_residual(layer)});
    }
    EXPECT_TRUE(reduce_apart(resumed) == job.step());
    EXPECT_TRUE(resumed.step() == job.step());
  });
}

TEST_P(KeptState, AnOverflowAnywhereUndoesTheStepInEveryBucket) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, with_feedback());
    job.step();
    const std::vector<Values> before = all_kept(job);
    for (uint32_t layer = 0; layer < job.layers.size(); ++layer) {  // Each step ends the last.
      job.bucket.write(job.inputs);
      Values spoiled = job.gradient(layer, rank.index());
      spoiled.back() = std::numeric_limits<double>::infinity();
      if (rank.index() == 0) job.write(layer, spoiled);
      EXPECT_FALSE(all_finite(job.values_in(reduce_apart(job), layer)));
    }
    EXPECT_TRUE(all_kept(job) == before);
    EXPECT_TRUE(all_finite(job.values_in(job.step(), 2)));
    EXPECT_FALSE(all_kept(job) == before);
  });
}

TEST_P(KeptState, AnOverflowInAStatelessLayerUndoesTheStepToo) {
  if (ranks() != 2) GTEST_SKIP() << "a rank that sees only the mean is all that it takes";
  each_rank(2, [](const Rank& rank) {
    for (const char* method : {"hadamard", "spectral:s=1", "entry", "fourier", "terngrad"}) {
      Job job(rank, {{"qsgd:bits=3,feedback=on", {99}}, {method, {70, 20}}});
      Values spoiled = job.gradient(1, 0);
      spoiled.back() = std::numeric_limits<double>::quiet_NaN();
      if (rank.index() == 0) job.write(1, spoiled);
      reduce_apart(job);
      EXPECT_EQ(max_magnitude(residual_of(job, 0)), 0) << method;
    }
  });
}

TEST_P(KeptState, ResidualsFollowTheLossScaleAndItsFallUndoesAStep) {
  each_rank(ranks(), [](const Rank& rank) {
    Memory scale(*rank.engine, sizeof(float));
    Job plain(rank, with_feedback());
    Job job(rank, with_feedback(),
            {.seed = 7, .loss_scale = reinterpret_cast<const float*>(scale.data())});
    const auto step_at = [&](double factor) {
      scale.write(to_bytes({factor}, DType::kFloat32));
      for (size_t i = 0; i < job.layers.size(); ++i) {
        job.write(i, scaled(job.gradient(i, rank.index()), factor));
      }
      return job.reduce(Combine::mean(rank.count()));
    };
    for (const double factor : {4, 64}) {
      const Bytes with = step_at(factor);
      const Bytes without = plain.step();
      for (const uint32_t layer : kWithResiduals) {
        EXPECT_LT(relative_error(job.values_in(with, layer),
                                 scaled(plain.values_in(without, layer), factor)),
                  1e-4);
      }
    }
    const std::vector<Values> before = all_kept(job);
    step_at(64);
    scale.write(to_bytes({32}, DType::kFloat32));
    EXPECT_TRUE(all_kept(job) == before);
  });
}

TEST_P(KeptState, AParameterThatNoRankUsedSpendsNoResidual) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, with_feedback());
    job.step();
    const std::vector<Values> before = all_kept(job);
    job.bucket.fill(0);
    const Bytes result = job.reduce(Combine::mean(rank.count()));
    for (const uint32_t layer : kWithResiduals) {
      EXPECT_EQ(max_magnitude(job.values_in(result, layer)), 0);
    }
    EXPECT_TRUE(all_kept(job) == before);
  });
}

TEST_P(KeptState, AnIdleOwnerSendsWhatItsRepliesLeftOut) {
  if (ranks() == 1) GTEST_SKIP() << "one rank must have a gradient, and another none";
  // With four ranks, the second layout has two levels and an idle host.
  for (const std::string hosts : {"off", "a,a,b,b"}) {
    if (hosts != "off" && ranks() != 4) continue;
    each_rank(ranks(), [&](const Rank& rank) {
      const Layers layers = {{"hadamard:bits=2,feedback=on", {4201}},
                             {"hadamard:bits=2,feedback=on", {300}, DType::kFloat16},
                             {"hadamard:bits=2,feedback=on", {300}, DType::kFloat64}};
      Job job(rank, over("scatter", layers),
              {.seed = 7, .host_report = host_report(hosts, rank.index(), rank.count())});
      constexpr int kSteps = 12;
      std::vector<Values> sent;
      sent.reserve(layers.size());
      for (const Layer& layer : layers) sent.emplace_back(layer.shape[0]);
      for (int step = 0; step < kSteps; ++step) {
        job.bucket.write(job.inputs);
        if (rank.index() + 1 < rank.count()) job.bucket.fill(0);
        const Bytes result = job.reduce(Combine::mean(rank.count()));
        for (size_t i = 0; i < layers.size(); ++i) {
          add_to(sent[i], job.values_in(result, i), 1.0 / kSteps);
        }
      }
      for (uint32_t i = 0; i < layers.size(); ++i) {
        const Values mean = job.plain_sum(i, 1.0 / rank.count(), rank.count() - 1);
        // A reply keeps about 88% of a sum, and without feedback it would stay at that.
        EXPECT_LT(relative_error(sent[i], mean), 0.08) << hosts << ", layer " << i;
        add_to(sent[i], mean_over_ranks(rank, residual_of(job, i)), 1.0 / kSteps);
        EXPECT_LT(relative_error(sent[i], mean), 2e-3) << hosts << ", layer " << i;
      }
    });
  }
}

TEST_P(KeptState, ForgettingAnAbsentParameterLeavesTheStepOpen) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, Layers(3, {"hadamard:bits=1,feedback=on", {301}}));
    const auto reduce = [&](size_t layer) {
      job.reducer.all_reduce({&job.slots[layer], 1}, job.bucket.data(), job.bucket.data(),
                             Combine::mean(rank.count()));
    };
    job.step();
    const Values before = residual_of(job, 0);
    job.bucket.write(job.inputs);
    job.write(1, Values(301, std::numeric_limits<double>::infinity()));
    reduce(0);
    job.reducer.forget(2);
    reduce(1);
    EXPECT_TRUE(residual_of(job, 0) == before);
  });
}

TEST_P(KeptState, AResidualOverflowsASumOnceAtMost) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const auto& [dtype, huge] :
         {std::pair(DType::kFloat16, 1e5), {DType::kBFloat16, 3.4e38}}) {
      Job job(rank, {{"lowrank:rank=2", {24, 20}, dtype}});
      const Bytes values = to_bytes(Values(480, huge), DType::kFloat32);
      job.table.restore(
          0, {0, {}, std::make_shared<SavedResidual>(SavedResidual{DType::kFloat32, values, {}})});
      for (int step = 0; step < 3; ++step) {
        job.bucket.write(job.inputs);
        EXPECT_EQ(all_finite(job.values_in(job.reduce(Combine::sum()), 0)), step > 0) << step;
      }
    }
  });
}

TEST_P(KeptState, AMethodWithoutFeedbackSendsARestoredResidualOnce) {
  each_rank(ranks(), [](const Rank& rank) {
    Job before(rank, {{"hadamard:bits=1,feedback=on", {301}}});
    before.step();
    Job job(rank, {{"dense", {301}}});
    job.table.restore(0, {1, {}, before.reducer.save_residual(0)});
    Values expected = job.plain_mean(0);
    add_to(expected, mean_over_ranks(rank, residual_of(before, 0)));
    EXPECT_LT(relative_error(job.values_in(job.step(), 0), expected), 1e-6);
    EXPECT_LT(relative_error(job.values_in(job.step(), 0), job.plain_mean(0)), 1e-6);
  });
}

TEST_P(KeptState, AResidualFollowsItsLayerToAndFromFloat64) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const auto& [from, to] :
         {std::pair(DType::kFloat32, DType::kFloat64), {DType::kFloat64, DType::kFloat32}}) {
      Job before(rank, {{"hadamard:bits=1,feedback=on", {301}, from}});
      before.step();
      Job job(rank, {{"hadamard:bits=1,feedback=on", {301}, to}});
      job.table.restore(0, {1, {}, before.reducer.save_residual(0)});
      job.bucket.fill(0);
      job.reduce(Combine::mean(rank.count()));
      EXPECT_LT(relative_error(residual_of(job, 0), residual_of(before, 0)), 1e-6);
    }
  });
}

TEST_P(KeptState, ShardsOfSeveralLayersKeepTheirOwnResiduals) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layers layers = {{"dense", {5}}, {"qsgd:bits=3,feedback=on", {300}}, {"qsgd", {201}}};
    constexpr int64_t kShard = 506;
    Job job(rank, layers);
    const auto input_of = [&](int sender) { return noise(kShard * rank.count(), sender); };
    Memory input(*rank.engine, kShard * rank.count() * sizeof(float));
    input.write(to_bytes(input_of(rank.index()), DType::kFloat32));
    job.reducer.reduce_scatter(job.slots, job.bucket.size(), input.data(), job.bucket.data(),
                               Combine::mean(rank.count()));

    const Values mean = mean_over_ranks(rank, input_of(rank.index()));
    const auto part = [&](const Values& all, int64_t stride, int64_t first, int64_t count) {
      const auto begin = all.begin() + rank.index() * stride + first;
      return Values(begin, begin + count);
    };
    const Bytes result = job.bucket.read();
    EXPECT_LT(relative_error(job.values_in(result, 0), part(mean, kShard, 0, 5)), 1e-6);
    EXPECT_LT(relative_error(job.values_in(result, 2), part(mean, kShard, 305, 201)), 0.25);
    Values total = job.values_in(result, 1);
    add_to(total, part(mean_over_ranks(rank, residual_of(job, 1)), 300, 0, 300));
    EXPECT_LT(relative_error(total, part(mean, kShard, 5, 300)), 1e-5);
  });
}

TEST_P(KeptState, WarmUpStepsAreExact) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, {{"qsgd", {300}}});
    job.table.replace(0, {"warm", {300}, DType::kFloat32, Method("qsgd"), 2});
    for (int step = 0; step < 4; ++step) {
      const double error = relative_error(job.values_in(job.step(), 0), job.plain_mean(0));
      EXPECT_EQ(error < 1e-6, step < 2) << "step " << step;
    }
  });
}

TEST_P(KeptState, TheSampledVarianceIsThatOfARanksOwnPayload) {
  if (ranks() > 1) GTEST_SKIP() << "only one rank's result is its own payload";
  each_rank(1, [](const Rank& rank) {
    for (const Layers& layers : {mixed_layers(), with_feedback()}) {
      Job job(rank, layers, {.measure_variance = true});
      const Bytes result = job.step();
      job.reducer.read_errors();
      for (size_t i = 0; i < layers.size(); ++i) {
        const double error = relative_error(job.values_in(result, i), job.gradient(i, 0));
        EXPECT_NEAR(job.table.stats().layers[i].variance.value_or(-1), error * error,
                    2e-3 * error * error);
      }
    }
  });
}

TEST_P(KeptState, AllRanksSettleAutoAlikeAndWithinItsBound) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, {{"auto:variance=0.2", {16, 40}}, {"auto:variance=0", {300}}, {"auto", {0}}});
    for (int step = 0; step < 5; ++step) EXPECT_TRUE(rank.agrees_on(job.step()));
    for (uint32_t layer = 0; layer < 3; ++layer) EXPECT_FALSE(job.table.status(layer).undecided);
    const Bytes result = job.step();
    // A scatter codes twice.
    EXPECT_LT(relative_error(job.values_in(result, 0), job.plain_mean(0)),
              std::sqrt(1.2 * 1.2 - 1));
    EXPECT_LT(relative_error(job.values_in(result, 1), job.plain_mean(1)), 1e-6);
  });
}

INSTANTIATE_TEST_SUITE_P(Ranks, KeptState, testing::Values(1, 2, 4),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace atomo::test
