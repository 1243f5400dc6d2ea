// The guarantees of an all-reduce, over every exchange.
#include <numeric>

#include "support/job.h"
#include "support/moments.h"
#include "support/paper.h"

namespace atomo::test {
namespace {

class AllReduce : public RanksTest {
 protected:
  static void check_statistics(const Rank& rank, const std::string& exchange, const Layers& given) {
    Job job(rank, over(exchange, given));
    std::vector<Moments> moments;
    moments.reserve(given.size());
    for (size_t i = 0; i < given.size(); ++i)
      moments.emplace_back(job.plain_mean(i), given[i].dtype);
    Bytes history;
    for (int trial = 0; trial < trials(); ++trial) {
      const Bytes result = job.step();
      history.insert(history.end(), result.begin(), result.end());
      for (size_t i = 0; rank.index() == 0 && i < given.size(); ++i) {
        moments[i].add(job.values_in(result, i));
      }
    }
    EXPECT_TRUE(rank.agrees_on(history));

    const Stats stats = job.table.stats();
    for (size_t i = 0; rank.index() == 0 && i < given.size(); ++i) {
      SCOPED_TRACE(given[i].method);
      const Method method(given[i].method);
      EXPECT_TRUE(Method(stats.layers[i].method).codes_like(method));
      EXPECT_EQ(moments[i].check_unbiased(), "");
      const Family family = method.options().family;
      const bool entrywise =
          family == Family::kDense || family == Family::kEntry || family == Family::kQuantised;
      if (stats.layers[i].exchange == "scatter" || !entrywise) continue;
      double variance = 0;
      for (int r = 0; r < ranks(); ++r) variance += entrywise_variance(method, job.gradient(i, r));
      EXPECT_EQ(moments[i].check_variance(variance / ranks() / ranks()), "");
    }
  }

  static Stats one_step(const Rank& rank, const Layers& layers) {
    Job job(rank, layers);
    job.step();
    return job.table.stats();
  }

  static uint64_t sum_over(const Rank& rank, uint64_t own) {
    const std::vector<uint64_t> all = rank.gather(own);
    return std::accumulate(all.begin(), all.end(), uint64_t{0});
  }
};

TEST_P(AllReduce, IsUnbiasedWithTheSameBitsOnAllRanks) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* exchange : {"allgather", "scatter"}) {
      SCOPED_TRACE(exchange);
      check_statistics(rank, exchange, fixed_size_layers());
      check_statistics(rank, exchange, variable_size_layers());
    }
  });
}

// So the server is unbiased too, with the same variance.
TEST_P(AllReduce, TheServerGivesTheBitsOfAllGather) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const Layers& layers : {fixed_size_layers(), variable_size_layers()}) {
      Job gathered(rank, over("allgather", layers));
      Job served(rank, over("server", layers));
      for (int step = 0; step < 2; ++step) EXPECT_TRUE(served.step() == gathered.step());
    }
  });
}

TEST_P(AllReduce, TheAutomaticExchangeGivesTheBitsOfTheOneItReports) {
  each_rank(ranks(), [](const Rank& rank) {
    Layers layers = mixed_layers();
    layers.push_back({"lowrank:rank=2", {40, 30}});
    Job automatic(rank, layers);
    const Bytes result = automatic.step();
    const Stats stats = automatic.table.stats();
    for (size_t i = 0; i < layers.size(); ++i) {
      layers[i] = over(stats.layers[i].exchange, {layers[i]})[0];
    }
    EXPECT_TRUE(Job(rank, layers).step() == result);
    EXPECT_TRUE(rank.agrees_on(result));
  });
}

TEST_P(AllReduce, DenseIsThePlainMeanOrSum) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    Layers layers = {{"dense", {}},
                     {"dense", {1031}},
                     {"dense", {7, 33}, DType::kFloat16},
                     {"dense", {259}, DType::kBFloat16},
                     {"qsgd", {3}}};  // Too small to shrink, so it travels exact.
    if (test_rank_traits().float64) layers.push_back({"dense", {259}, DType::kFloat64});
    Job job(rank, over(exchange, layers));
    for (const Combine combine : {Combine::mean(ranks()), Combine::sum()}) {
      job.bucket.write(job.inputs);
      const Bytes result = job.reduce(combine);
      EXPECT_TRUE(rank.agrees_on(result));
      for (size_t i = 0; i < layers.size(); ++i) {
        Values error = job.values_in(result, i);
        EXPECT_TRUE(all_finite(error));
        add_to(error, job.plain_sum(i, combine.weight), -1);
        // No gradient passes 4. The 16-bit types are rounded once, at the end.
        const double roundings = size_of(layers[i].dtype) == 2 ? 1 : ranks();
        EXPECT_LE(max_magnitude(error),
                  4 * ranks() * combine.weight * roundings * limits_of(layers[i].dtype).rounding);
      }
    }
  });
}

TEST_P(AllReduce, ACodedSumIsTheMeanTimesTheRanks) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    const Layers layers =
        over(exchange, {{"qsgd:bits=8", {4201}}, {"spectral:s=2", {200, 2, 3, 3}}});
    Job sum(rank, layers);
    const Bytes result = sum.reduce(Combine::sum());
    EXPECT_TRUE(rank.agrees_on(result));
    EXPECT_LE(relative_error(sum.values_in(result, 0), sum.plain_sum(0, 1)), 0.02);
    if (sum.table.stats().layers[1].exchange == "scatter") return;  // Its second draw may differ.
    Job mean(rank, layers);
    EXPECT_LE(
        relative_error(sum.values_in(result, 1), scaled(mean.values_in(mean.step(), 1), ranks())),
        1e-5);
  });
}

TEST_P(AllReduce, AMeanAtTheLimitStaysFinite) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    Job job(rank, over(exchange, fixed_size_layers()));
    for (size_t i = 0; i < job.layers.size(); ++i) {
      const Layer& layer = job.layers[i];
      job.write(i, Values(count_entries(layer.shape), limits_of(layer.dtype).largest));
    }
    const Bytes result = job.reduce(Combine::mean(ranks()));
    for (size_t i = 0; i < job.layers.size(); ++i) {
      EXPECT_TRUE(all_finite(job.values_in(result, i))) << job.layers[i].method;
    }
  });
}

TEST_P(AllReduce, MovesTheBytesOfItsExchange) {
  each_rank(ranks(), [](const Rank& rank) {
    const int64_t entries = 2048 * ranks();
    const Layers layers = {{"qsgd:bits=4", {entries}}};
    const uint64_t peers = ranks() - 1;
    // Half a byte an entry and a scale a block, and a header for each piece.
    const uint64_t body = entries / 2 + entries / 128 * 4;

    const Stats gathered = one_step(rank, over("allgather", layers));
    EXPECT_EQ(gathered.dense_bytes, 4U * entries);
    EXPECT_EQ(gathered.payload_bytes, body + 16);
    EXPECT_EQ(gathered.wire_bytes, peers * gathered.payload_bytes);

    const Stats scattered = one_step(rank, over("scatter", layers));
    EXPECT_EQ(scattered.payload_bytes, body + 16 * ranks());
    EXPECT_EQ(scattered.wire_bytes, 2 * scattered.payload_bytes * peers / ranks());

    const Stats served = one_step(rank, over("server", layers));
    EXPECT_EQ(served.wire_bytes, rank.index() == 0 ? peers * (body + 16) : served.dense_bytes);

    const Stats chosen = one_step(rank, layers);
    EXPECT_EQ(chosen.layers[0].exchange, ranks() > 2 ? "scatter" : "allgather");
    EXPECT_EQ(chosen.wire_bytes, std::min(gathered.wire_bytes, scattered.wire_bytes));
  });
}

TEST_P(AllReduce, PayloadsOfVaryingSizeTravelWithoutPadding) {
  each_rank(ranks(), [](const Rank& rank) {
    const Stats gathered = one_step(rank, over("allgather", variable_size_layers()));
    const uint64_t all = sum_over(rank, gathered.payload_bytes);
    EXPECT_EQ(gathered.wire_bytes, all - gathered.payload_bytes);
    const Stats served = one_step(rank, over("server", variable_size_layers()));
    if (rank.index() == 0) {
      EXPECT_EQ(served.wire_bytes, gathered.wire_bytes);
    }
  });
}

TEST_P(AllReduce, NeverMovesMoreThanADenseRing) {
  each_rank(ranks(), [](const Rank& rank) {
    // Each but the last saves so little that gathering it would lose to the ring.
    for (const Layer& layer : Layers{{"spectral:s=6", {112, 2, 3, 3}},
                                     {"spectral:s=12,shape=rows", {56, 32}},
                                     {"entry:fraction=0.4", {1792}},
                                     {"entry:fraction=0.9", {1792}},
                                     {"qsgd:levels=2000", {1792}},
                                     {"dense", {1792}}}) {
      const Stats stats = one_step(rank, {layer});
      EXPECT_LE(stats.wire_bytes, 2 * stats.dense_bytes * (ranks() - 1) / ranks()) << layer.method;
    }
  });
}

TEST_P(AllReduce, OutOfPlaceGivesTheSameBitsAndKeepsItsInput) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    const Layers layers = over(exchange, mixed_layers());
    Job job(rank, layers);
    Memory output(*rank.engine, job.bucket.size());
    job.reducer.all_reduce(job.slots, job.bucket.data(), output.data(), Combine::mean(ranks()));
    EXPECT_TRUE(job.bucket.read() == job.inputs);
    EXPECT_TRUE(Job(rank, layers).step() == output.read());
  });
}

TEST_P(AllReduce, BucketsDoNotChangeTheResult) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    const Layers layers = over(exchange, mixed_layers());
    Job steady(rank, layers);
    Job rebuilt(rank, layers);
    // One bucket, then buckets of two in reverse, then one again, as DDP's rebuild might have it.
    for (const size_t size : {layers.size(), size_t{2}, layers.size()}) {
      std::reverse(rebuilt.slots.begin(), rebuilt.slots.end());
      rebuilt.bucket.write(rebuilt.inputs);
      for (size_t first = 0; first < layers.size(); first += size) {
        rebuilt.reducer.all_reduce({&rebuilt.slots[first], std::min(size, layers.size() - first)},
                                   rebuilt.bucket.data(), rebuilt.bucket.data(),
                                   Combine::mean(ranks()));
      }
      EXPECT_TRUE(steady.step() == rebuilt.bucket.read()) << size;
    }
  });
}

TEST_P(AllReduce, MoreRoundsThanLanesChangeNothing) {
  each_rank(ranks(), [](const Rank& rank) {
    // The exchanges differ in their stages, and these share one pipeline.
    Layers layers;
    for (int i = 0; i < 3 * Transport::kChannels; ++i) {
      const char* method = i % 5 == 0 ? "entry:draw=independent" : "qsgd";
      layers.push_back(over(kExchanges[1 + i % 3], {{method, {200 + 10 * i}}})[0]);
    }
    Job whole(rank, layers);
    Job split(rank.with_rounds_of(1), layers);
    for (int step = 0; step < 2; ++step) EXPECT_TRUE(whole.step() == split.step());
  });
}

TEST_P(AllReduce, ALargeLayerIsCutAndPutTogetherAgain) {
  if (!test_rank_traits().large) GTEST_SKIP() << "large tensors are too slow here";
  each_rank(ranks(), [](const Rank& rank) {
    Values mean;
    for (const char* exchange : {"allgather", "scatter"}) {
      Job job(rank, over(exchange, {{"qsgd:bits=8", {(1 << 20) + 77}}}));
      const Bytes result = job.step();
      EXPECT_TRUE(rank.agrees_on(result)) << exchange;
      if (rank.index() != 0) continue;
      if (mean.empty()) mean = job.plain_mean(0);
      Values error = job.values_in(result, 0);
      EXPECT_TRUE(all_finite(error));
      add_to(error, mean, -1);
      EXPECT_LE(max_magnitude(error), 2 * 4.0 / 127) << exchange;
    }
  });
}

TEST_P(AllReduce, ANanReachesAllRanksInThatTensorAlone) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    Layers layers = mixed_layers();
    layers.insert(layers.end(), {{"lowrank:rank=2,feedback=off", {40, 30}},
                                 {"fourier:fraction=0.2,bits=4", {31, 33}},
                                 {"spectral:s=2,bits=4", {24, 6, 3, 3}}});
    Job job(rank, over(exchange, layers));
    // Every layer is spoiled once, between clean ones, and the last step is clean.
    for (size_t step = 0; step < 3; ++step) {
      job.bucket.write(job.inputs);
      for (size_t i = 0; i < job.layers.size(); ++i) {
        if (i % 2 != step || static_cast<int>(i) % ranks() != rank.index()) continue;
        Values values = job.gradient(i, rank.index());
        values.back() = i % 3 == 0 ? HUGE_VAL : NAN;
        job.write(i, values);
      }
      const Bytes result = job.reduce(Combine::mean(ranks()));
      EXPECT_TRUE(rank.agrees_on(result));
      for (size_t i = 0; i < job.layers.size(); ++i) {
        EXPECT_EQ(all_finite(job.values_in(result, i)), i % 2 != step) << job.layers[i].method;
      }
    }
  });
}

TEST_P(AllReduce, EmptyTensorsCostNothing) {
  each_exchange([](const Rank& rank, const std::string& exchange) {
    Layers layers = {{"qsgd", {0}}, {"spectral", {4, 0, 3, 3}}, {"entry", {0, 5}}, {"dense", {0}}};
    const Stats stats = one_step(rank, over(exchange, layers));
    EXPECT_EQ(stats.steps, 1U);
    EXPECT_EQ(stats.payload_bytes + stats.wire_bytes, 0U);

    layers.insert(layers.begin() + 2, {"dense", {50}});
    Job job(rank, over(exchange, layers));
    job.reducer.all_reduce({}, nullptr, nullptr, Combine::sum());
    EXPECT_LE(relative_error(job.values_in(job.step(), 2), job.plain_mean(2)), 1e-6);
  });
}

TEST_P(AllReduce, ASeedAndAStepRepeatARun) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, fixed_size_layers());
    const Bytes first = job.step();
    const Bytes second = job.step();
    EXPECT_TRUE(first != second);
    EXPECT_TRUE(Job(rank, fixed_size_layers(), {.seed = 8}).step() != first);
    for (const Slot& slot : job.slots) job.table.restore(slot.parameter, {1, {}, {}});
    EXPECT_TRUE(job.step() == second);
  });
}

INSTANTIATE_TEST_SUITE_P(Ranks, AllReduce, testing::Values(1, 2, 4, 7),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace atomo::test
