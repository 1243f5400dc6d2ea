// Exchanges among hosts of several ranks.
#include <limits>

#include "collective/agreement.h"
#include "support/job.h"
#include "support/moments.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

ReducerOptions on_hosts(const std::string& list, const Rank& rank) {
  return {.seed = 7, .host_report = host_report(list, rank.index(), rank.count())};
}

// Its parameter lists each rank's host, by one letter.
class TwoLevels : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
    if (ranks() > test_rank_traits().max_ranks) GTEST_SKIP() << "there are too few ranks";
  }

  static int ranks() { return static_cast<int>(GetParam().size() + 1) / 2; }
  static char host_of(int rank) { return GetParam()[size_t{2} * rank]; }
  static int hosts() { return 1 + std::ranges::max(GetParam()) - 'a'; }
  static ReducerOptions options(const Rank& rank) { return on_hosts(GetParam(), rank); }

  // Counts the bytes that really reach this rank from other hosts.
  class Meter final : public Transport {
   public:
    explicit Meter(std::shared_ptr<Transport> inner) : inner_(std::move(inner)) {}

    int rank() const override { return inner_->rank(); }
    int size() const override { return inner_->size(); }
    void start_exchange(int channel, std::span<const Slice> sends,
                        std::span<const Slice> receives) override {
      for (int peer = 0; peer < size(); ++peer) {
        if (host_of(peer) != host_of(rank())) num_bytes += receives[peer].num_bytes;
      }
      inner_->start_exchange(channel, sends, receives);
    }
    void wait(int channel) override { inner_->wait(channel); }
    void abandon() noexcept override { inner_->abandon(); }

    uint64_t num_bytes = 0;

   private:
    std::shared_ptr<Transport> inner_;
  };

  static uint64_t sum_over_host(const Rank& rank, uint64_t own) {
    const std::vector<uint64_t> all = rank.gather(own);
    uint64_t sum = 0;
    for (int peer = 0; peer < ranks(); ++peer) {
      if (host_of(peer) == host_of(rank.index())) sum += all[peer];
    }
    return sum;
  }
};

TEST_P(TwoLevels, GiveAllRanksOneUnbiasedMeanAtAnySizeOfRound) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* exchange : {"allgather", "scatter"}) {
      SCOPED_TRACE(exchange);
      Job job(rank, over(exchange, mixed_layers()), options(rank));
      // Here most layers are summed in parts, and the pipeline is full.
      Job small(rank.with_rounds_of(1024), job.layers, options(rank));
      for (int step = 0; step < 2; ++step) {
        const Bytes mean = job.step();
        EXPECT_TRUE(rank.agrees_on(mean));
        EXPECT_TRUE(small.step() == mean);
        EXPECT_LE(relative_error(job.values_in(mean, 4), job.plain_mean(4)), 1e-6) << "dense";
      }
      std::vector<Moments> moments;
      moments.reserve(job.layers.size());
      for (size_t i = 0; i < job.layers.size(); ++i) {
        moments.emplace_back(job.plain_mean(i), job.layers[i].dtype);
      }
      if (!test_rank_traits().large) continue;
      for (int trial = 0; trial < 48; ++trial) {
        const Bytes mean = job.step();
        for (size_t i = 0; i < moments.size(); ++i) moments[i].add(job.values_in(mean, i));
      }
      for (size_t i = 0; i < moments.size(); ++i) {
        EXPECT_EQ(moments[i].check_unbiased(), "") << job.layers[i].method;
      }
    }
  });
}

TEST_P(TwoLevels, SendOnePayloadAHostAndCountWhatCrossed) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* method : {"qsgd", "dense:exchange=allgather"}) {
      const auto meter = std::make_shared<Meter>(rank.transport);
      Job job({rank.engine, meter}, {{method, {40000}}}, options(rank));
      job.step();
      const Stats before = job.table.stats();
      meter->num_bytes = 0;
      const double error = relative_error(job.values_in(job.step(), 0), job.plain_mean(0));
      const Stats after = job.table.stats();
      const uint64_t crossed = sum_over_host(rank, meter->num_bytes);
      const uint64_t payload = after.payload_bytes - before.payload_bytes;
      EXPECT_EQ(after.host_bytes - before.host_bytes, crossed) << method;
      EXPECT_LE(crossed, hosts() == 2 ? payload : 2 * payload) << method;
      EXPECT_EQ(after.ring_bytes, uint64_t{2} * (2 * 160000 * (ranks() - 1) / ranks()));
      EXPECT_LT(error, hosts() <= 3 ? 0.18 : 0.25) << "two lone ranks have 0.165";
    }
  });
}

TEST_P(TwoLevels, ScatterEachRanksShardOfTheSum) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* method : {"dense", "qsgd:bits=8", "qsgd:bits=8,coding=elias"}) {
      for (const size_t round_bytes : {1024, 1 << 20}) {
        const auto meter = std::make_shared<Meter>(rank.transport);
        Job job(Rank{rank.engine, meter}.with_rounds_of(round_bytes), {{method, {1001}}},
                options(rank));
        Memory input(*rank.engine, job.bucket.size() * ranks());
        Values sum(1001);
        for (int peer = 0; peer < ranks(); ++peer) {
          input.write(to_bytes(noise(1001, 10 * rank.index() + peer), DType::kFloat32),
                      peer * job.bucket.size());
          add_to(sum, noise(1001, 10 * peer + rank.index()));
        }
        for (int step = 0; step < 2; ++step) {
          meter->num_bytes = 0;
          job.reducer.reduce_scatter(0, input.data(), job.bucket.data(), Combine::sum());
        }
        const bool exact = method == std::string_view("dense");
        EXPECT_LE(relative_error(job.values_in(job.bucket.read(), 0), sum), exact ? 1e-6 : 0.02);
        if (exact) {
          EXPECT_EQ(meter->num_bytes, (hosts() - 1) * aligned_size(job.bucket.size()));
        }
      }
    }
  });
}

TEST_P(TwoLevels, KeepAMeanAtTheLimitFiniteAndShowAllAnOverflow) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* method : {"dense", "qsgd:exchange=allgather", "qsgd:exchange=scatter"}) {
      Job job(rank, {{method, {3000}, DType::kFloat16}}, options(rank));
      Values values(3000, 65504);
      job.write(0, values);
      EXPECT_LE(relative_error(job.values_in(job.reduce(Combine::mean(ranks())), 0), values), 0.01);
      if (rank.index() == ranks() - 1) values[7] = std::numeric_limits<double>::infinity();
      job.write(0, values);
      EXPECT_FALSE(all_finite(job.values_in(job.reduce(Combine::mean(ranks())), 0))) << method;
    }
  });
}

std::shared_ptr<const SavedResidual> hand_over(Job& from, Job& to) {
  Progress progress = from.table.progress(0);
  progress.residual = from.reducer.save_residual(0);
  to.table.restore(0, progress);
  return progress.residual;
}

// What was sent and what the ranks still hold add up to the gradients, through every change of
// layout.
TEST_P(TwoLevels, LoseNoResidualWhenTheLayoutChanges) {
  each_rank(ranks(), [](const Rank& rank) {
    for (const char* method : {"lowrank:rank=1", "hadamard:bits=1,feedback=on,exchange=scatter"}) {
      const Layers layers = {{method, {160, 128}}};
      Job flat(rank, layers, on_hosts("off", rank));
      Job first(rank, layers, options(rank));
      Job resumed(rank, layers, options(rank));
      Job flat_again(rank, layers, on_hosts("off", rank));
      Job exact(rank, layers, {.sends_exact = true});
      Values sent = flat.values_in(flat.step(), 0);
      hand_over(flat, first);
      add_to(sent, first.values_in(first.step(), 0));
      hand_over(first, resumed);
      const Bytes mean = resumed.step();
      EXPECT_TRUE(mean == first.step()) << "a resumed run has the same bits";
      add_to(sent, resumed.values_in(mean, 0));
      hand_over(resumed, flat_again);
      add_to(sent, flat_again.values_in(flat_again.step(), 0));
      EXPECT_GT(relative_error(sent, scaled(flat.plain_mean(0), 4)), 0.05);
      hand_over(flat_again, exact);
      add_to(sent, exact.values_in(exact.step(), 0));
      EXPECT_LT(relative_error(sent, scaled(flat.plain_mean(0), 5)), 1e-5) << method;
    }
  });
}

// Each rank of a host codes other pieces of a large layer, and saves the state of its own.
TEST_P(TwoLevels, ResumeALayerOfManyPiecesUnderALossScale) {
  each_rank(ranks(), [](const Rank& rank) {
    const Layers layers = {{"qsgd:feedback=on", {600, 1024}}};
    const std::shared_ptr<Engine> engine = rank.engine;
    const std::shared_ptr<std::byte> scale = engine->allocate(sizeof(float));
    constexpr float kScale = 1024;
    engine->copy(scale.get(), reinterpret_cast<const std::byte*>(&kScale), sizeof(kScale),
                 Engine::Direction::kFromHost);
    ReducerOptions scaled_options = options(rank);
    scaled_options.loss_scale = reinterpret_cast<const float*>(scale.get());
    Job first(rank, layers, scaled_options);
    Job resumed(rank, layers, scaled_options);
    for (int step = 0; step < 3; ++step) first.step();
    hand_over(first, resumed);
    EXPECT_TRUE(resumed.step() == first.step());
  });
}

INSTANTIATE_TEST_SUITE_P(Hosts, TwoLevels, testing::Values("a,b,b", "a,a,b,b", "a,b,a,c,b,a,d"));

TEST(Hosts, OneHostALoneRankOnEachAndOffAllCodeEveryRanksOwnGradient) {
  if (test_rank_traits().max_ranks < 3) GTEST_SKIP() << "there are too few ranks";
  each_rank(3, [](const Rank& rank) {
    const Layers layers = {{"qsgd", {5000}}};
    const Bytes expected = Job(rank, layers).step();
    for (const char* list : {"", "a,a,a", " a, b, c ", "off"}) {
      EXPECT_TRUE(Job(rank, layers, on_hosts(list, rank)).step() == expected) << list;
    }
    EXPECT_FALSE(Job(rank, layers, on_hosts("a,a,b", rank)).step() == expected);
  });
}

TEST(Hosts, AWrongListIsNamedOnAllRanks) {
  each_rank(2, [](const Rank& rank) {
    const auto expect = [&](const char* words, const char* first, const char* second) {
      Job job(rank, {{"qsgd", {5000}}}, on_hosts(rank.index() == 0 ? first : second, rank));
      EXPECT_PRED_FORMAT2(IsSubstring, words, message_of<Disagreement>([&] { job.step(); }));
    };
    expect("'a,b,c', with 3 names in 3 places; a valid one is 'off', or a name for each of the 2",
           "a,b,c", "a,b,c");
    expect("1 names in 2 places", "a,", "a,");
    expect("rank 0 has 'b' for rank 1 where rank 1 has 'a' for rank 1", "a,b", "a,a");
    expect("rank 0 has no list where rank 1 has 'off'", "", "off");
  });
}

}  // namespace
}  // namespace atomo::test
