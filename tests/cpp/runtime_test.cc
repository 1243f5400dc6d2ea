// Threads, failures and bookkeeping: the local transport, Worker, ThreadPool and UnnamedTensors.
#include <future>
#include <numeric>
#include <set>

#include "codec/cpu_engine.h"
#include "collective/link.h"
#include "core/ranks.h"
#include "core/worker.h"
#include "reducer/unnamed_tensors.h"
#include "support/fork.h"
#include "support/job.h"
#include "support/values.h"
#include "transport/local.h"

namespace atomo::test {
namespace {

using namespace std::chrono_literals;
using testing::IsSubstring;

TEST(LocalTransport, MatchesOperationsByOrderAndNotByChannel) {
  const auto ends = make_local_transports(2, 10s);
  std::array<std::byte, 4> sent = {std::byte{1}, std::byte{2}, std::byte{3}, std::byte{4}};
  std::array<std::byte, 4> received{};
  for (const int rank : {0, 1}) {
    for (const int operation : {0, 1}) {
      const std::vector<Slice> sends(2, {&sent[2 * rank + operation], 1});
      const std::vector<Slice> receives(2, {&received[2 * (1 - rank) + operation], 1});
      ends[rank]->start_exchange(rank ^ operation, sends, receives);
    }
  }
  for (const auto& end : ends) {
    for (const int channel : {1, 0}) end->wait(channel);
  }
  EXPECT_EQ(received, sent);
}

TEST(LocalTransport, RefusesUnequalSizesAndAnEmptyGroup) {
  const auto ends = make_local_transports(2, 10s);
  Bytes memory(16);
  const std::vector<Slice> eight(2, {memory.data(), 8});
  const std::vector<Slice> four(2, {memory.data() + 8, 4});
  ends[0]->start_exchange(0, four, four);
  EXPECT_PRED_FORMAT2(IsSubstring, "8 bytes where 4", message_of<CommunicationError>([&] {
                        ends[1]->start_exchange(0, eight, eight);
                      }));
  EXPECT_THROW(make_local_transports(0), InvalidArgument);
}

TEST(Failure, ASilentPeerTimesOutAndTheGroupStaysFailed) {
  auto ends = make_local_transports(2, 20ms);
  Job job({std::make_shared<CpuEngine>(), std::move(ends[0])}, fixed_size_layers());
  const auto step = [&] { return message_of<CommunicationError>([&] { job.step(); }); };
  EXPECT_PRED_FORMAT2(IsSubstring,
                      "all-reduce failed on rank 0: a rank did not answer within 20 ms", step());
  EXPECT_PRED_FORMAT2(IsSubstring, "after an earlier failure", step());
  EXPECT_EQ(job.table.stats().steps, 0U);
}

TEST(Failure, APeerThatLeavesFailsAllTheOthers) {
  for (const char* exchange : kExchanges) {
    each_rank(4, [&](const Rank& rank) {
      Job job(rank.with_rounds_of(1), over(exchange, fixed_size_layers()));
      job.step();
      if (rank.index() == 2) return;
      EXPECT_PRED_FORMAT2(IsSubstring, "rank 2 has left",
                          message_of<CommunicationError>([&] { job.step(); }));
    });
  }
}

TEST(Worker, RunsJobsInOrderOnOneOtherThread) {
  std::vector<int> order;
  std::set<std::thread::id> threads;
  {
    Worker worker;
    for (int i = 0; i < 1000; ++i) {
      worker.post([&, i] {
        order.push_back(i);
        threads.insert(std::this_thread::get_id());
      });
    }
  }
  EXPECT_EQ(order.size(), 1000U);
  EXPECT_TRUE(std::is_sorted(order.begin(), order.end()));
  EXPECT_EQ(threads.size(), 1U);
  EXPECT_FALSE(threads.contains(std::this_thread::get_id()));
}

TEST(Worker, DrainingWaitsUntilJobsAreDestroyed) {
  std::array<Worker, 2> workers;
  const auto token = std::make_shared<int>();
  const auto job = [&] { return [token] { std::this_thread::sleep_for(10ms); }; };
  workers[0].post(job());
  workers[0].drain();
  EXPECT_EQ(token.use_count(), 1);
  for (Worker& worker : workers) worker.post(job());
  Worker::drain_all();
  EXPECT_EQ(token.use_count(), 1);
}

TEST(Worker, AJobMayDrainAndDestroyItsOwnWorker) {
  auto worker = std::make_unique<Worker>();
  std::promise<void> posted;
  const auto finished = std::make_shared<std::promise<void>>();
  worker->post([&worker, go = posted.get_future().share(), finished] {
    go.wait();
    worker->drain();
    worker.reset();
    finished->set_value();
  });
  std::future<void> done = finished->get_future();
  posted.set_value();
  EXPECT_EQ(done.wait_for(30s), std::future_status::ready);
}

TEST(Worker, JobsBehindOneThatDestroysTheWorkerRunBeforeItsOwnerGoes) {
  auto worker = std::make_unique<Worker>();
  std::promise<void> posted;
  int ran = 0;
  int ran_by_then = 0;
  worker->post([&, go = posted.get_future().share()] {
    go.wait();
    worker.reset();
    ran_by_then = ran;
  });
  for (int job = 0; job < 3; ++job) worker->post([&] { ++ran; });
  posted.set_value();
  Worker::drain_all();
  EXPECT_EQ(ran_by_then, 3);
  EXPECT_EQ(ran, 3);
}

TEST(Worker, JobsThatOverlapTakeTurnsAndEndInOrder) {
  using this_job::Milestone;
  auto worker = std::make_unique<Worker>();
  std::promise<void> last_has_run;
  std::promise<void> posted;
  std::vector<int> order;
  const auto post = [&](int number, auto body) {
    worker->post([&order, number, body] {
      this_job::allow_overlap();
      this_job::reach(Milestone::kOpen);
      body();
      this_job::wait_for_earlier(Milestone::kDone);
      order.push_back(number);
    });
  };
  post(0, [&] { this_job::while_blocked([&] { last_has_run.get_future().wait(); }); });
  post(1, [&] {
    this_job::while_blocked([&] { posted.get_future().wait(); });
    worker.reset();  // This ends the job, so those behind it end first.
  });
  post(2, [] {});
  post(3, [&] { last_has_run.set_value(); });
  posted.set_value();
  Worker::drain_all();
  EXPECT_EQ(order, std::vector({0, 2, 3, 1}));
}

TEST(Worker, DrainingAllCoversJobsThatJobsPost) {
  std::array<Worker, 2> workers;
  int hops = 0;
  std::function<void()> hop = [&] {
    std::this_thread::sleep_for(1ms);
    if (++hops < 10) workers.at(hops % 2).post(hop);
  };
  workers[0].post(hop);
  Worker::drain_all();
  EXPECT_EQ(hops, 10);
  EXPECT_TRUE(Worker::all_idle());
}

// As a DataLoader's process does, when it exits.
TEST(Worker, AForkedChildDoesNotWaitForItsParentsThread) {
  auto worker = std::make_unique<Worker>();
  std::promise<void> started;
  std::promise<void> release;
  worker->post([&] {
    const std::future<void> released = release.get_future();
    started.set_value();
    released.wait();
  });
  started.get_future().wait();
  EXPECT_TRUE(holds_in_a_forked_child([&] {
    worker->drain();
    Worker::drain_all();
    worker.reset();
    return Worker::all_idle();
  }));
  EXPECT_FALSE(Worker::all_idle());
  release.set_value();
  worker->drain();
}

TEST(ThreadPool, AForkedChildWorksWithoutItsParentsHelpers) {
  auto pool = std::make_unique<ThreadPool>();
  pool->resize(3);
  const auto works = [&] {
    std::atomic<int64_t> sum = 0;
    for (int run = 0; run < 20; ++run) {
      pool->run(10, [&](int64_t task, Arena& /*arena*/) { sum += task; });
    }
    return sum == 20 * 45;
  };
  EXPECT_TRUE(works());
  std::this_thread::sleep_for(10ms);  // Until the helpers sleep.
  EXPECT_TRUE(holds_in_a_forked_child([&] {
    const bool worked = works();
    pool.reset();
    return worked;
  }));
  EXPECT_TRUE(works());
}

TEST(ThreadPool, RunsEveryTaskOnceWithScratchOfItsOwn) {
  ThreadPool pool;
  for (const int threads : {1, 5, 2, 2, 1}) {
    pool.resize(threads);
    for (int64_t count = 0; count < 100; ++count) {
      std::vector<int64_t> sums(count);
      pool.run(count, [&](int64_t task, Arena& arena) {
        auto* scratch = arena.take<int64_t>(100);
        std::fill_n(scratch, 100, task + 1);
        std::this_thread::yield();
        sums[task] += std::accumulate(scratch, scratch + 100, int64_t{0});
      });
      for (int64_t task = 0; task < count; ++task) ASSERT_EQ(sums[task], 100 * (task + 1));
    }
  }
}

TEST(ThreadPool, RunsTasksAtOnceAndHandsBackAHelpersException) {
  ThreadPool pool;
  pool.resize(3);
  std::atomic<int> arrived = 0;
  const std::thread::id driver = std::this_thread::get_id();
  const auto meet_and_throw = [&](int64_t /*task*/, Arena& /*arena*/) {
    ++arrived;
    for (int waited = 0; arrived < 3 && waited < 30000; ++waited) std::this_thread::sleep_for(1ms);
    if (std::this_thread::get_id() != driver) throw std::runtime_error("from a helper");
  };
  EXPECT_EQ(message_of<std::runtime_error>([&] { pool.run(3, meet_and_throw); }), "from a helper");
  pool.run(4, [&](int64_t /*task*/, Arena& /*arena*/) { ++arrived; });
  EXPECT_EQ(arrived, 7);
}

TEST(UnnamedTensors, NumbersTensorsByPlaceAndLook) {
  ParameterTable table;
  UnnamedTensors unnamed(table);
  const auto numbers = [&] {
    return std::vector{unnamed.number(0, Method(), DType::kFloat32, {6}),
                       unnamed.number(3, Method(), DType::kFloat32, {6}),
                       unnamed.number(0, Method("dense"), DType::kFloat32, {6}),
                       unnamed.number(0, Method(), DType::kFloat16, {6}),
                       unnamed.number(0, Method(), DType::kFloat32, {2, 3})};
  };
  const std::vector<uint32_t> expected = {0, 1, 2, 3, 4};
  EXPECT_EQ(numbers(), expected);
  EXPECT_EQ(numbers(), expected);
  EXPECT_THROW(unnamed.number(0, Method(), DType::kFloat32, {-1}), InvalidArgument);
  EXPECT_EQ(table.size(), 5U);
}

TEST(UnnamedTensors, ShapesThatNeverRepeatReuseNumbersAndStillReduce) {
  each_rank(2, [](const Rank& rank) {
    ParameterTable table;
    UnnamedTensors unnamed(table);
    Reducer reducer(table, rank.engine, rank.transport, {});
    const Method dense("dense");
    for (int64_t size = 1; size <= 600; ++size) {
      EXPECT_EQ(unnamed.number(0, dense, DType::kFloat32, {}), 0U);  // One in use is kept.
      const Slot slot = {unnamed.number(0, dense, DType::kFloat32, {size}), 0};
      std::vector<float> values(size, 1.0F + rank.index());
      auto* data = reinterpret_cast<std::byte*>(values.data());
      reducer.all_reduce({&slot, 1}, data, data, Combine::sum());
      EXPECT_EQ(std::count(values.begin(), values.end(), 3.0F), size);
    }
    EXPECT_LE(table.size(), 256U);
  });
}

TEST(Limits, AGroupOfTooManyRanksIsRefused) {
  EXPECT_EQ(checked_ranks(kMaxRanks), 1 << 20);
  struct Crowd final : Transport {
    int rank() const override { return 0; }
    int size() const override { return std::numeric_limits<int>::max(); }
    void start_exchange(int, std::span<const Slice>, std::span<const Slice>) override {}
    void wait(int) override {}
    void abandon() noexcept override {}
  } crowd;
  CpuEngine engine;
  EXPECT_PRED_FORMAT2(testing::IsSubstring, "2147483647 ranks; from 1 to 1048576",
                      message_of<InvalidArgument>([&] { const Link link(engine, crowd); }));
}

}  // namespace
}  // namespace atomo::test
