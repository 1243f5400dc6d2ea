// The stand-in runs a stream only as far as its work is demanded. So these tests can see what a
// transfer waited for, and a missing event between two streams gives a wrong value.
#include <gtest/gtest.h>

#include <cstring>
#include <limits>
#include <thread>

#include "codec/cpu_engine.h"
#include "codec/cuda_engine.h"
#include "shim/shim.h"
#include "support/job.h"
#include "transport/cuda_handles.h"
#include "transport/local.h"
#include "transport/staged.h"

namespace atomo::test {
namespace {

// Rank 0 of two, whose peer sends back what it gets. As with NCCL, transfers take turns on a stream
// of their own.
class MirrorLink final : public Transport {
 public:
  MirrorLink() {
    for (CudaEvent& event : moved_) event = make_cuda_event();
  }

  int rank() const override { return 0; }
  int size() const override { return 2; }

  void start_exchange(int channel, std::span<const Slice> sends,
                      std::span<const Slice> receives) override {
    record(coded_, stream(engine->stream_in_use()));
    hold_until(coded_, wire.get());
    shim::enqueue(wire.get(), [from = sends[1], to = receives[1], pause = delay] {
      std::this_thread::sleep_for(pause);
      std::memcpy(to.data, from.data, to.num_bytes);
    });
    record(moved_.at(channel), wire.get());
  }
  void wait(int channel) override {
    hold_until(moved_.at(channel), stream(engine->stream_in_use()));
  }
  void abandon() noexcept override {}

  cudaStream_t stream(int index) const { return streams.at(index).get(); }

  std::array<CudaStream, 2> streams = {make_cuda_stream(), make_cuda_stream()};
  CudaStream wire = make_cuda_stream();
  std::shared_ptr<Engine> engine = make_cuda_engine({0, stream(0), {}, stream(1)});
  std::chrono::milliseconds delay{0};

 private:
  CudaEvent coded_ = make_cuda_event();
  std::array<CudaEvent, kChannels> moved_;
};

// This is the planted fault: its streams never wait for each other.
class NeverJoins final : public EngineWithRounds {
 public:
  explicit NeverJoins(const std::shared_ptr<Engine>& engine)
      : EngineWithRounds(engine, engine->round_bytes()), engine_(*engine) {}
  int stream_in_use() const override { return engine_.stream_in_use(); }
  void use_stream(int index) override { engine_.use_stream(index); }

 private:
  Engine& engine_;
};

// Each layer is a bucket, with memory of its own for every step, so that the host never waits.
struct Buckets {
  Buckets(const Layers& given, int steps, bool joins = true)
      : engine(joins ? link->engine : std::make_shared<NeverJoins>(link->engine)),
        job({engine, link}, given, {.seed = 7, .measure_variance = true}) {
    for (int step = 0; step < steps; ++step) {
      memory.emplace_back(*engine, job.inputs.size()).write(job.inputs);
    }
  }

  void queue(int step, int bucket, int stream) {
    engine->use_stream(stream);
    std::byte* data = memory[step].data();
    job.reducer.all_reduce({&job.slots[bucket], 1}, data, data, Combine::mean(2));
  }
  // The stand-in's memory is the host's, so this shows what has run, and demands nothing.
  Bytes peek(int step) const {
    return {memory[step].data(), memory[step].data() + job.inputs.size()};
  }

  std::shared_ptr<MirrorLink> link = std::make_shared<MirrorLink>();
  std::shared_ptr<Engine> engine;
  Job job;
  std::vector<Memory> memory;
};

TEST(TwoStreams, ABucketTravelsBeforeTheOneAheadOfItIsDecoded) {
  for (const int streams : {1, 2}) {
    Buckets buckets({{"qsgd", {3000}}, {"qsgd", {3000}}}, 2);
    for (const int step : {0, 1}) {
      for (const int bucket : {0, 1}) buckets.queue(step, bucket, bucket % streams);
    }
    cudaStreamSynchronize(buckets.link->wire.get());
    const bool decoded = buckets.job.values_in(buckets.peek(1), 0) != buckets.job.gradient(0, 0);
    EXPECT_EQ(decoded, streams == 1);
    cudaDeviceSynchronize();
  }
}

// The last bucket overflows in step 2, and all buckets change their streams in step 4.
Bytes last_step_with_feedback(int streams, int first_to_run, bool joins) {
  constexpr int kSteps = 6;
  const Layers layers = {{"hadamard:bits=2,feedback=on", {700}},
                         {"qsgd", {900}},
                         {"lowrank:rank=1", {24, 20}},
                         {"qsgd:feedback=on", {600}}};
  Buckets buckets(layers, kSteps, joins);
  buckets.memory[2].write(to_bytes({std::numeric_limits<double>::infinity()}, DType::kFloat32),
                          buckets.job.slots.back().offset);
  for (int step = 0; step < kSteps; ++step) {
    for (int bucket = 0; bucket < 4; ++bucket) {
      buckets.queue(step, bucket, (bucket + step / 4) % streams);
    }
    if (step % 2 == 1) cudaStreamSynchronize(buckets.link->stream(first_to_run));
  }
  cudaDeviceSynchronize();
  return buckets.peek(kSteps - 1);
}

TEST(TwoStreams, GiveTheBitsOfOneThroughAnOverflowAndANewPlan) {
  const Bytes expected = last_step_with_feedback(1, 0, true);
  EXPECT_TRUE(all_finite(from_bytes(expected, DType::kFloat32)));
  for (const int first : {0, 1}) EXPECT_TRUE(last_step_with_feedback(2, first, true) == expected);
  EXPECT_FALSE(last_step_with_feedback(2, 0, false) == expected);
}

TEST(DeviceTimes, AreThoseOfTheWorkAndNotOfQueueingIt) {
  Buckets buckets({{"qsgd", {3000}}}, 2);
  buckets.queue(0, 0, 0);
  buckets.job.reducer.read_times();
  const Stats before = buckets.job.table.stats();
  buckets.link->delay = std::chrono::milliseconds(50);
  shim::take_counts();
  buckets.queue(1, 0, 0);
  EXPECT_EQ(shim::take_counts().host_waits, 0);
  EXPECT_EQ(buckets.job.table.stats().encode_seconds, before.encode_seconds);
  buckets.job.reducer.read_times();
  const Stats after = buckets.job.table.stats();
  EXPECT_GE(after.exchange_seconds - before.exchange_seconds, 0.05);
  EXPECT_GT(after.encode_seconds, before.encode_seconds);
}

TEST(DeviceTimes, CountOnceWhatBothStreamsSpendWaiting) {
  MirrorLink link;
  const auto stopwatch = link.engine->make_stopwatch();
  double seconds = 0;
  const auto start = std::chrono::steady_clock::now();
  for (const int index : {0, 1}) {
    link.engine->use_stream(index);
    stopwatch->time(seconds, [&] {
      cudaStreamSynchronize(link.stream(index));  // Both stretches begin now, and end in `flush`.
    });
  }
  std::this_thread::sleep_for(std::chrono::milliseconds(20));
  stopwatch->flush();
  EXPECT_GE(seconds, 0.02);
  EXPECT_LE(seconds,
            std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
}

// Counts the bytes that are allocated through it.
class CountsMemory final : public EngineWithRounds {
 public:
  CountsMemory() : EngineWithRounds(std::make_shared<CpuEngine>(), size_t{256} << 20) {}
  bool queues_work() const override { return true; }
  std::shared_ptr<std::byte> allocate(size_t num_bytes) override {
    peak = std::max(peak, held += num_bytes);
    const std::shared_ptr<std::byte> memory = EngineWithRounds::allocate(num_bytes);
    return {memory.get(), [this, memory, num_bytes](std::byte* /*own*/) { held -= num_bytes; }};
  }

  size_t held = 0;
  size_t peak = 0;
};

TEST(SamplingTheVariance, BorrowsLittleOfADevicesMemoryAndKeepsNone) {
  std::array<size_t, 2> held = {};
  std::array<size_t, 2> peak = {};
  for (const int measure : {0, 1}) {
    const auto engine = std::make_shared<CountsMemory>();
    ParameterTable table;
    Reducer reducer(table, engine, std::move(make_local_transports(1).front()),
                    {.measure_variance = measure == 1});
    const Slot slot = {table.add({"", {6 << 20}, DType::kFloat32, Method("qsgd")}), 0};
    std::vector<float> values(6 << 20);
    for (size_t i = 0; i < values.size(); ++i) values[i] = static_cast<float>(i % 101);
    std::byte* data = std::as_writable_bytes(std::span(values)).data();
    reducer.all_reduce({&slot, 1}, data, data, Combine::mean(1));
    reducer.read_errors();
    held[measure] = engine->held;
    peak[measure] = engine->peak;
    if (measure == 0) continue;
    double error = 0;
    double norm = 0;
    for (size_t i = 0; i < values.size(); ++i) {
      const auto exact = static_cast<double>(i % 101);
      error += (values[i] - exact) * (values[i] - exact);
      norm += exact * exact;
    }
    EXPECT_NEAR(table.stats().layers[0].variance.value_or(0), error / norm, 1e-3 * error / norm);
  }
  EXPECT_EQ(held[1], held[0]);
  EXPECT_EQ(peak[1] - peak[0], size_t{8} << 20);
}

TEST(Auto, JudgesEachOfADevicesLayersByItsOwnErrorThoughItTimesThemTogether) {
  MirrorLink mirror;
  Link link(*mirror.engine, mirror);
  ParameterTable table;
  Memory memory(*mirror.engine, 2 * size_t{4096} * sizeof(float));
  Values values = noise(4096, 1);
  values.resize(2 * values.size(), 1);  // `qsgd` codes this constant layer without error.
  memory.write(to_bytes(values, DType::kFloat32));
  const ParameterSpec spec = {"", {4096}, DType::kFloat32, Method("auto")};
  const std::vector<Slot> slots = {{table.add(spec), 0}, {table.add(spec), 4096 * sizeof(float)}};
  const auto trials = try_methods(link, Collective::kAllReduce, table, slots, memory.data());
  ASSERT_EQ(trials[0][2].method, Method("qsgd:bits=4"));
  EXPECT_GT(trials[0][2].error.squared_error, 0.01 * trials[0][2].error.squared_norm);
  EXPECT_LT(trials[1][2].error.squared_error, 1e-6 * trials[1][2].error.squared_norm);
  EXPECT_EQ(trials[0][2].coding_seconds, trials[1][2].coding_seconds);
}

TEST(Contexts, NoneIsMadeOnADeviceThatTheProcessDoesNotUse) {
  const std::shared_ptr<Engine> engine = make_cuda_engine({3, nullptr, {}});
  shim::drop_context(0);
  std::jthread([&] { engine->allocate(16); }).join();
  std::jthread([] { const OnDevice on_device(3); }).join();
  EXPECT_FALSE(shim::has_context(0));
  cudaSetDevice(0);
}

// Returns each rank's means of three steps. `pinned` gets rank 0's largest pinned buffer.
std::vector<Bytes> over_host_links(int ranks, const Layers& layers, size_t* pinned) {
  auto links = make_local_transports(ranks, std::chrono::seconds(60));
  std::vector<Bytes> means(ranks);
  std::vector<std::jthread> threads(ranks);
  for (int rank = 0; rank < ranks; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      Rank own = {std::make_shared<CpuEngine>(), std::move(links[rank])};
      if (pinned != nullptr) {
        own.engine = make_cuda_engine({rank, nullptr, {}});
        own.transport = make_staged_transport(own.transport, own.engine, [&](size_t num_bytes) {
          if (rank == 0) *pinned = std::max(*pinned, num_bytes);
          void* memory = nullptr;
          cudaMallocHost(&memory, num_bytes);
          return std::shared_ptr<std::byte>(static_cast<std::byte*>(memory), cudaFreeHost);
        });
      }
      Job job(own, layers);
      for (int step = 0; step < 3; ++step) means[rank] = job.step();
    });
  }
  threads.clear();
  return means;
}

TEST(Scatter, SumsAndCodesWholeBlocksInOneLaunchToTheBitsOfTheHost) {
  constexpr int kRanks = 3;
  constexpr int kSteps = 3;
  const Layers layers = over("scatter", {{"qsgd", {125, 128}, DType::kBFloat16}});
  size_t pinned = 0;
  shim::take_counts();
  EXPECT_TRUE(over_host_links(kRanks, layers, &pinned) == over_host_links(kRanks, layers, nullptr));
  // A rank encodes its gradient, recodes its share of the sum, and decodes the replies.
  EXPECT_EQ(shim::take_counts().launches, 3 * kRanks * kSteps);
}

TEST(Staging, MovesOnlyPayloadsAndGivesTheBitsOfTheHost) {
  for (const int ranks : {1, 2, 3}) {
    for (const char* exchange : {"allgather", "scatter", "server"}) {
      SCOPED_TRACE(concat(ranks, " ranks, ", exchange));
      const Layers layers = over(exchange, {{"qsgd:bits=4", {9000}}, {"qsgd:coding=elias", {500}}});
      size_t pinned = 0;
      EXPECT_TRUE(over_host_links(ranks, layers, &pinned) ==
                  over_host_links(ranks, layers, nullptr));
      if (exchange != std::string_view("server")) {
        EXPECT_LT(pinned, 9500 * sizeof(float) * 6 / 10);
      }
    }
  }
}

}  // namespace
}  // namespace atomo::test
