// The collectives beside all-reduce, and ranks that disagree.
#include "support/job.h"
#include "support/moments.h"
#include "support/paper.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

// The parameter of each is one shard.
Layers shard_layers() {
  return {{"dense", {33}, DType::kFloat16},
          {"qsgd", {301}},
          {"entry:draw=independent", {301}},
          {"spectral:s=2", {20, 9}}};
}

class Collectives : public RanksTest {};

TEST_P(Collectives, AllGatherGivesEveryRanksEstimate) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const Layer& layer : shard_layers()) {
      SCOPED_TRACE(layer.method);
      Job job(rank, {layer});
      const size_t size = job.bucket.size();
      Memory output(*rank.engine, size * ranks());
      // Each rank judges its neighbour's part, and all have the same bits.
      const int peer = (rank.index() + 1) % ranks();
      Moments moments(job.gradient(0, peer), layer.dtype);
      for (int trial = 0; trial < trials(); ++trial) {
        job.reducer.all_gather(0, job.bucket.data(), output.data());
        const Bytes all = output.read();
        moments.add(from_bytes(std::span(all).subspan(peer * size, size), layer.dtype));
      }
      EXPECT_TRUE(rank.agrees_on(output.read()));
      EXPECT_EQ(moments.check_unbiased(), "");
      if (layer.shape.size() == 1) {
        const double variance = entrywise_variance(Method(layer.method), job.gradient(0, peer));
        EXPECT_EQ(moments.check_variance(variance), "");
      }
      const Stats stats = job.table.stats();
      uint64_t others = 0;
      for (const uint64_t bytes : rank.gather(stats.payload_bytes)) others += bytes;
      EXPECT_EQ(stats.wire_bytes, others - stats.payload_bytes);
    }
  });
}

TEST_P(Collectives, ReduceScatterGivesEachRankItsShardOfTheSum) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const Layer& layer : shard_layers()) {
      SCOPED_TRACE(layer.method);
      Job job(rank, {layer});
      const size_t size = job.bucket.size();
      const auto shard = [&](int from, int to) {
        return round_to(layer.dtype, noise(count_entries(layer.shape), 10 * from + to));
      };
      Memory input(*rank.engine, size * ranks());
      Values sum(count_entries(layer.shape));
      double variance = 0;
      for (int peer = 0; peer < ranks(); ++peer) {
        input.write(to_bytes(shard(rank.index(), peer), layer.dtype), peer * size);
        add_to(sum, shard(peer, rank.index()));
        if (layer.shape.size() > 1) continue;
        variance += entrywise_variance(Method(layer.method), shard(peer, rank.index()));
      }
      const Bytes before = input.read();
      Moments moments(sum, layer.dtype);
      for (int trial = 0; trial < trials(); ++trial) {
        job.reducer.reduce_scatter(0, input.data(), job.bucket.data(), Combine::sum());
        moments.add(job.values_in(job.bucket.read(), 0));
      }
      EXPECT_TRUE(input.read() == before);
      EXPECT_EQ(moments.check_unbiased(), "");
      if (layer.shape.size() == 1) {
        EXPECT_EQ(moments.check_variance(variance), "");
      }
      const Stats stats = job.table.stats();
      if (Method(layer.method).options().draw == Draw::kFixed) {
        EXPECT_EQ(stats.wire_bytes, stats.payload_bytes / ranks() * (ranks() - 1));
      }
    }
  });
}

// As nccl-tests and FSDP call them: the rank's own shard lies within the whole.
TEST_P(Collectives, ReduceScatterAndAllGatherWorkInPlace) {
  each_rank(ranks(), [](const Rank& rank) {
    const int64_t entries = test_rank_traits().large && ranks() <= 2 ? (1 << 19) + 3 : 67;
    Job job(rank, {{"dense", {entries}}});
    const Values whole = noise(entries * ranks(), 1);
    Memory memory(*rank.engine, job.bucket.size() * ranks());
    memory.write(to_bytes(scaled(whole, rank.index() + 1), DType::kFloat32));
    std::byte* own = memory.data() + rank.index() * job.bucket.size();
    job.reducer.reduce_scatter(0, memory.data(), own, Combine::mean(ranks()));
    job.reducer.all_gather(0, own, memory.data());
    EXPECT_LE(relative_error(from_bytes(memory.read(), DType::kFloat32),
                             scaled(whole, (ranks() + 1) / 2.0)),
              1e-6);
  });
}

TEST_P(Collectives, OperationsThatTakeTurnsShareTheParametersSteps) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layers layers = {{"qsgd", {301}}, {"qsgd", {200}}};
    Job steady(rank, layers);
    Job mixed(rank, layers);
    // The second round moves one parameter of the bucket on, and not the other.
    for (const size_t count : {2, 1, 2}) {
      const auto reduce = [&](Job& job, const Combine& combine) {
        job.reducer.all_reduce({job.slots.data(), count}, job.bucket.data(), job.bucket.data(),
                               combine);
      };
      reduce(steady, Combine::mean(ranks()));
      reduce(mixed, Combine::sum());
      EXPECT_TRUE(steady.step() == mixed.step());
    }
  });
}

TEST_P(Collectives, AnEmptyShardCostsNothing) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, {{"qsgd", {0, 3}}});
    job.reducer.all_gather(0, nullptr, nullptr);
    job.reducer.reduce_scatter(0, nullptr, nullptr, Combine::sum());
    job.reducer.broadcast(nullptr, 0);
    EXPECT_EQ(job.table.stats().steps, 2U);
    EXPECT_EQ(job.table.stats().wire_bytes, 0U);
  });
}

TEST_P(Collectives, ADedicatedServerCollectsTheWorkersMeanAndBroadcasts) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layers layers = mixed_layers();
    Job job(rank, layers);
    const auto collect = [&] { job.reducer.collect(job.slots, job.bucket.data()); };
    if (ranks() == 1) {
      EXPECT_PRED_FORMAT2(IsSubstring, "2 ranks or more", message_of<InvalidArgument>(collect));
      return;
    }
    const bool server = rank.index() == 0;
    std::vector<Moments> moments;
    moments.reserve(layers.size());
    for (size_t i = 0; i < layers.size(); ++i) {
      moments.emplace_back(job.plain_sum(i, 1.0 / (ranks() - 1), 1), layers[i].dtype);
    }
    if (server) job.bucket.fill(0xff);  // What the server holds takes no part.
    for (int trial = 0; trial < trials(); ++trial) {
      collect();
      const Bytes mean = job.bucket.read();
      for (size_t i = 0; server && i < layers.size(); ++i) moments[i].add(job.values_in(mean, i));
    }
    for (size_t i = 0; server && i < layers.size(); ++i) {
      EXPECT_EQ(moments[i].check_unbiased(), "") << layers[i].method;
    }
    const Bytes held = job.bucket.read();
    EXPECT_EQ(held == job.inputs, !server);

    job.reducer.broadcast(job.bucket.data(), job.bucket.size());
    EXPECT_TRUE(rank.agrees_on(job.bucket.read()));
    EXPECT_EQ(held == job.bucket.read(), server);

    job.reducer.read_times();
    const Stats stats = job.table.stats();
    uint64_t sent = 0;
    for (const uint64_t bytes : rank.gather(stats.payload_bytes)) sent += bytes;
    EXPECT_EQ(stats.wire_bytes, server ? sent : job.bucket.size());
    EXPECT_EQ(stats.encode_seconds > 0, !server);
    EXPECT_GT(stats.exchange_seconds, 0);
    EXPECT_GT(stats.compute_seconds, 0);
  });
}

class CountingTransport final : public Transport {
 public:
  explicit CountingTransport(std::shared_ptr<Transport> inner) : inner_(std::move(inner)) {}

  int rank() const override { return inner_->rank(); }
  int size() const override { return inner_->size(); }
  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    for (const Slice& slice : sends) sent_bytes += slice.num_bytes;
    inner_->start_exchange(channel, sends, receives);
  }
  void wait(int channel) override { inner_->wait(channel); }
  void abandon() noexcept override { inner_->abandon(); }

  size_t sent_bytes = 0;

 private:
  std::shared_ptr<Transport> inner_;
};

TEST_P(Collectives, ALongBroadcastLeavesNoRankMoreThanOnce) {
  each_rank(ranks(), [](const Rank& rank) {
    const auto counting = std::make_shared<CountingTransport>(rank.transport);
    Job job({rank.engine, counting}, {{"dense", {1}}});
    for (const size_t size : {16'385, 32'768, 1'000'003}) {
      Bytes expected(size);
      for (size_t i = 0; i < size; ++i) expected[i] = static_cast<std::byte>(i % 251);
      Memory memory(*rank.engine, size);
      memory.write(rank.index() == 0 ? expected : Bytes(size));
      job.reducer.broadcast(memory.data(), size);
      EXPECT_TRUE(memory.read() == expected) << size;
      EXPECT_EQ(std::exchange(counting->sent_bytes, 0), rank.index() + 1 < ranks() ? size : 0);
    }
  });
}

class Disagreeing : public RanksTest {
 protected:
  static bool is_last(const Rank& rank) { return rank.index() == ranks() - 1; }

  template <class Action>
  static void expect_disagreement(const Action& action, const std::string& usual,
                                  const std::string& odd) {
    const std::string message = message_of<CommunicationError>(action);
    const size_t split =
        std::min(message.find(concat("rank ", ranks() - 1, " has")), message.size());
    EXPECT_PRED_FORMAT2(IsSubstring, usual, message.substr(0, split));
    EXPECT_PRED_FORMAT2(IsSubstring, odd, message.substr(split));
  }
};

TEST_P(Disagreeing, AllRanksRaiseAndNameTheDifference) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layer usual = {"qsgd:bits=4", {300}};
    const auto check = [&](const Layers& odd, const char* usual_words, const char* odd_words) {
      Job job(rank, is_last(rank) ? odd : Layers{usual, usual});
      expect_disagreement([&] { job.step(); }, usual_words, odd_words);
      EXPECT_TRUE(job.bucket.read() == job.inputs);
    };
    check({usual, {"qsgd:bits=2", {300}}}, "qsgd:bits=4", "qsgd:bits=2");
    check({usual, {"qsgd:bits=4,exchange=server", {300}}}, "qsgd:bits=4", "exchange=server");
    check({{"qsgd:bits=4", {30, 10}}, usual}, "[300]", "[30, 10]");
    check({usual, {"qsgd:bits=4", {300}, DType::kFloat16}}, "float32", "float16");
    check({usual}, "[300]", "nothing more");
  });
}

TEST_P(Disagreeing, TheGroupWorksAgainAfterwards) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, {{"dense", {300}}});
    expect_disagreement(
        [&] { job.reduce(is_last(rank) ? Combine::sum() : Combine::mean(ranks())); }, "mean",
        "sum");
    EXPECT_LE(relative_error(job.values_in(job.step(), 0), job.plain_mean(0)), 1e-6);
  });
}

TEST_P(Disagreeing, ComparingEveryCallCatchesKnownBucketsInAnotherOrder) {
  each_rank(ranks(), [](const Rank& rank) {
    Job job(rank, {{"qsgd", {300}}, {"qsgd", {500}}}, {.compare_every_call = true});
    const auto reduce = [&](size_t layer) {
      job.reducer.all_reduce({&job.slots[layer], 1}, job.bucket.data(), job.bucket.data(),
                             Combine::sum());
    };
    reduce(0);
    reduce(1);
    expect_disagreement([&] { reduce(is_last(rank) ? 1 : 0); }, "[300]", "[500]");
    expect_disagreement([&] { job.reducer.broadcast(job.bucket.data(), is_last(rank) ? 24 : 16); },
                        "broadcast: 16", "broadcast: 24");
  });
}

INSTANTIATE_TEST_SUITE_P(Ranks, Collectives, testing::Values(1, 2, 4, 7),
                         testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Ranks, Disagreeing, testing::Values(2, 4, 7),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace atomo::test
