// All of a rank's threads at once, as under the hook: the caller's, the worker and its helpers.
#include "codec/cpu_engine.h"
#include "codec/piece_reader.h"
#include "core/worker.h"
#include "support/job.h"

namespace atomo::test {
namespace {

// Each is several tasks long.
Layers long_layers() {
  const int64_t rows = 3 * kTaskEntries / 144;
  Layers layers;
  for (const char* method :
       {"dense", "qsgd", "qsgd:feedback=on", "qsgd:levels=3,block=0,norm=l2,coding=elias",
        "terngrad", "entry", "entry:draw=independent", "hadamard", "fourier", "spectral",
        "spectral:shape=rows,bits=8", "lowrank", "tight"}) {
    layers.push_back({method, {rows, 16, 3, 3}});
  }
  layers.push_back({"qsgd:feedback=on", {rows, 144}, DType::kFloat16});
  layers.push_back({"lowrank", {rows, 144}, DType::kFloat64});
  return layers;
}

uint64_t hash_of_steps(const char* exchange, int threads) {
  constexpr uint64_t kSteps = 3;
  std::atomic<uint64_t> result = 0;
  each_rank(2, [&](const Rank& rank) {
    static_cast<CpuEngine&>(*rank.engine).set_threads(threads);
    Job job(rank, over(exchange, long_layers()), {.seed = 7, .measure_variance = true});
    Bytes last;
    std::atomic<uint64_t> done = 0;
    Worker worker;
    for (uint64_t step = 0; step < kSteps; ++step) {
      worker.post([&] {
        EXPECT_NO_THROW(last = job.step());
        job.reducer.read_errors();
        ++done;
      });
    }
    while (done.load(std::memory_order_relaxed) < kSteps) {
      EXPECT_LE(job.table.stats().steps, kSteps);
      EXPECT_LE(job.table.progress(0).step, kSteps);
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
    worker.drain();
    EXPECT_TRUE(rank.agrees_on(last));
    result = hash_bytes(last);
  });
  return result;
}

TEST(BusyRanks, HelpersAndAReaderOfStatisticsChangeNoBit) {
  for (const char* exchange : {"allgather", "scatter"}) {
    EXPECT_EQ(hash_of_steps(exchange, 3), hash_of_steps(exchange, 1)) << exchange;
  }
}

}  // namespace
}  // namespace atomo::test
