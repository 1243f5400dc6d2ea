// What saves round trips on a long link: a deep pipeline, sizes that travel with their payloads,
// and calls that overlap. None of it may change a bit.
#include <set>

#include "collective/agreement.h"
#include "support/job.h"
#include "support/long_link.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

ReducerOptions on_hosts(const char* list, const Rank& rank, bool compare_every_call = false) {
  return {.seed = 7,
          .compare_every_call = compare_every_call,
          .measure_variance = true,
          .host_report = host_report(list, rank.index(), rank.count())};
}

// One call reduces a copy of one layer.
struct Call {
  size_t layer;
  bool is_mean = true;
};

// Returns each call's result, or the text of its error.
std::vector<Bytes> run_calls(Job& job, const std::vector<Call>& calls, bool overlap) {
  std::vector<Bytes> results(calls.size());
  Worker worker;
  for (size_t i = 0; i < calls.size(); ++i) {
    worker.post([&, i] {
      if (overlap) this_job::allow_overlap();
      Memory bucket(*job.rank.engine, job.inputs.size());
      bucket.write(job.inputs);
      try {
        job.reducer.all_reduce({&job.slots[calls[i].layer], 1}, bucket.data(), bucket.data(),
                               calls[i].is_mean ? Combine::mean(job.rank.count()) : Combine::sum());
        results[i] = bucket.read();
      } catch (const CommunicationError& error) {
        const auto text = std::as_bytes(std::span(std::string_view(error.what())));
        results[i].assign(text.begin(), text.end());
      }
    });
  }
  worker.drain();
  return results;
}

std::string text_of(const Bytes& bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// These ranks make one call at a time, and exchange the sizes of payloads that vary.
Rank without_tracks(const Rank& rank) {
  const auto link = std::make_shared<LongLink>(rank.transport);
  link->delay = {};
  link->offers_tracks = false;
  return {rank.engine, link};
}

class LongLinks : public testing::Test {
 protected:
  void SetUp() override {
    if (test_rank_traits().max_ranks < 3) GTEST_SKIP() << "there are too few ranks";
  }
};

// Only transports over host memory have tracks.
class Overlap : public LongLinks {
 protected:
  void SetUp() override {
    LongLinks::SetUp();
    if (!test_rank_traits().tracks) GTEST_SKIP() << "these ranks cannot overlap their calls";
  }
};

TEST_F(LongLinks, HaveMoreRoundsInFlightAndTheSameBits) {
  each_rank(3, [](const Rank& rank) {
    const Layers layers(70, {"qsgd:exchange=scatter", {300}});
    for (const char* list : {"a,a,a", "a,b,c", "a,b,b"}) {
      const auto link = std::make_shared<LongLink>(rank.transport);
      Job job(Rank{rank.engine, link}.with_rounds_of(1200), layers, on_hosts(list, rank));
      const Bytes mean = job.step();
      EXPECT_TRUE(mean == Job(rank, layers, on_hosts(list, rank)).step()) << list;
      EXPECT_EQ(link->most_in_flight > 50, list != std::string_view("a,a,a")) << list;
    }
  });
}

TEST_F(Overlap, VaryingSizesTravelWithTheirPayloads) {
  each_rank(3, [](const Rank& rank) {
    for (const char* list : {"a,b,c", "a,b,b", "a,b,a"}) {
      for (const char* exchange : {"allgather", "scatter", "server"}) {
        SCOPED_TRACE(concat(list, " ", exchange));
        const auto link = std::make_shared<LongLink>(rank.transport);
        const Layers layers = over(exchange, mixed_layers());
        Job far(Rank{rank.engine, link}.with_rounds_of(16000), layers, on_hosts(list, rank));
        Job near(without_tracks(rank).with_rounds_of(16000), layers, on_hosts(list, rank));
        EXPECT_TRUE(far.step() == near.step());
        link->swaps = 0;
        EXPECT_TRUE(far.step() == near.step());
        EXPECT_EQ(link->swaps, 0);
        EXPECT_EQ(far.table.stats().wire_bytes, near.table.stats().wire_bytes);
        EXPECT_EQ(far.table.stats().host_bytes, near.table.stats().host_bytes);
      }
    }
  });
}

TEST_F(Overlap, GivesTheBitsOfOneCallAfterAnotherWhicheverRanksUseIt) {
  Layers layers = mixed_layers();
  layers.push_back({"hadamard:feedback=on", {3000}});
  layers.push_back({"lowrank:rank=2", {40, 50}});
  std::vector<Call> calls;
  for (int step = 0; step < 3; ++step) {
    for (size_t layer = 0; layer < layers.size(); ++layer) calls.push_back({layer});
  }
  each_rank(3, [&](const Rank& rank) {
    for (const char* list : {"a,b,c", "a,b,b"}) {
      for (const bool compare : {false, true}) {
        SCOPED_TRACE(concat(list, compare ? ", comparing every call" : ""));
        const Layers own = over(compare ? "scatter" : "allgather", layers);
        const auto link = std::make_shared<LongLink>(rank.transport);
        Job far(Rank{rank.engine, link}.with_rounds_of(4000), own, on_hosts(list, rank, compare));
        Job near(without_tracks(rank).with_rounds_of(4000), own, on_hosts(list, rank, compare));
        EXPECT_TRUE(run_calls(far, calls, true) == run_calls(near, calls, false));
        link->delay = std::chrono::milliseconds(1);
        EXPECT_TRUE(run_calls(far, calls, rank.index() != 1) == run_calls(near, calls, false));
        EXPECT_TRUE(rank.index() == 1 || link->most_tracks > 1);
        EXPECT_EQ(far.table.stats().payload_bytes, near.table.stats().payload_bytes);
      }
    }
  });
}

TEST_F(Overlap, AShortLinkHasTwoCallsInFlight) {
  const Layers layers(6, {"qsgd", {300}});
  const std::vector<Call> calls = {{0}, {1}, {2}, {3}, {4}, {5}};
  each_rank(2, [&](const Rank& rank) {
    Job plain(without_tracks(rank), layers, on_hosts("a,b", rank));
    const std::vector<Bytes> first = run_calls(plain, calls, false);
    const std::vector<Bytes> second = run_calls(plain, calls, false);
    // On a busy machine, a short link is now and then taken for a long one.
    bool had_two = false;
    for (int attempt = 0; attempt < 6; ++attempt) {
      const auto link = std::make_shared<LongLink>(rank.transport);
      link->delay = {};
      Job job(Rank{rank.engine, link}, layers, on_hosts("a,b", rank));
      EXPECT_TRUE(run_calls(job, calls, true) == first);
      link->delay = std::chrono::milliseconds(10);
      EXPECT_TRUE(run_calls(job, calls, true) == second);
      had_two |= link->most_tracks == 2;
    }
    EXPECT_TRUE(had_two);
  });
}

TEST_F(Overlap, CallsOfOneParameterDrawTheirOwnWordsAndADisagreementLeavesNoTrace) {
  each_rank(2, [](const Rank& rank) {
    const Layers layers = {{"qsgd", {3000}}, {"qsgd", {4000}}};
    std::vector<Call> calls = {{0}, {1}};
    for (int i = 0; i < 80; ++i) calls.push_back({0, i % 5 != 0});
    calls[20].layer = rank.index();
    const auto link = std::make_shared<LongLink>(rank.transport);
    Job far({rank.engine, link}, layers, on_hosts("a,b", rank, true));
    Job near(rank, layers, on_hosts("a,b", rank, true));
    EXPECT_TRUE(far.step() == near.step());
    link->delay = std::chrono::milliseconds(1);
    std::vector<Bytes> results = run_calls(far, calls, true);
    EXPECT_PRED_FORMAT2(IsSubstring, "the ranks disagree", text_of(results[20]));
    results.erase(results.begin() + 20);
    calls.erase(calls.begin() + 20);
    EXPECT_TRUE(results == run_calls(near, calls, false));
    EXPECT_EQ(std::set(results.begin(), results.end()).size(), results.size());
    EXPECT_GT(link->most_tracks, 2U);
  });
}

TEST_F(Overlap, AFailureEndsEveryCallInFlightOnAllRanks) {
  for (const int sound_waits : {9, 10, 17}) {
    each_rank(2, [&](const Rank& rank) {
      const auto link = std::make_shared<LongLink>(rank.transport);
      Job job({rank.engine, link}, {{"qsgd", {3000}}}, on_hosts("a,b", rank, true));
      job.step();
      link->delay = std::chrono::milliseconds(1);
      if (rank.index() == 0) link->sound_waits = sound_waits;
      const std::vector<Bytes> results = run_calls(job, std::vector<Call>(30, {0}), true);
      EXPECT_PRED_FORMAT2(IsSubstring, rank.index() == 0 ? "planted" : "rank 0 has left",
                          text_of(results.back()));
    });
  }
}

}  // namespace
}  // namespace atomo::test
