// A steady step allocates nothing, and any allocation of a first step may fail. Both are tested at
// malloc, which operator new and Eigen share.
#include <atomic>
#include <cerrno>
#include <cstdlib>

#include "codec/cpu_engine.h"
#include "core/worker.h"
#include "reducer/unnamed_tensors.h"
#include "support/job.h"
#include "transport/local.h"

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define ATOMO_SANITIZED
#elif defined(__has_feature)
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define ATOMO_SANITIZED
#endif
#endif

namespace {

// Atomic, because a compiler takes it that malloc changes no variable of ours.
thread_local std::atomic<uint64_t> allocations = 0;

// Of the allocations by threads that are not spared, those from `first` to `last` fail.
struct {
  std::atomic<int64_t> seen = 0;
  std::atomic<int64_t> first = 0;
  std::atomic<int64_t> last = -1;
} shortage;
thread_local std::atomic<bool> spared = false;

[[maybe_unused]] bool granted() {
  ++allocations;
  if (spared || shortage.last < 0) return true;
  const int64_t number = shortage.seen++;
  if (number < shortage.first || number > shortage.last) return true;
  errno = ENOMEM;
  return false;
}

}  // namespace

#if defined(ATOMO_SANITIZED)

// A sanitizer owns malloc, and calls this from it.
extern "C" void __sanitizer_malloc_hook(const volatile void* /*memory*/, size_t /*size*/) {
  ++allocations;
}

#elif defined(__GLIBC__)

extern "C" {

void* __libc_malloc(size_t size);
void* __libc_calloc(size_t count, size_t size);
void* __libc_realloc(void* memory, size_t size);
void* __libc_memalign(size_t alignment, size_t size);

void* malloc(size_t size) noexcept { return granted() ? __libc_malloc(size) : nullptr; }
void* calloc(size_t count, size_t size) noexcept {
  return granted() ? __libc_calloc(count, size) : nullptr;
}
void* realloc(void* memory, size_t size) noexcept {
  return granted() ? __libc_realloc(memory, size) : nullptr;
}
void* aligned_alloc(size_t alignment, size_t size) noexcept {
  return granted() ? __libc_memalign(alignment, size) : nullptr;
}
int posix_memalign(void** memory, size_t alignment, size_t size) noexcept {
  *memory = aligned_alloc(alignment, size);
  return *memory == nullptr ? ENOMEM : 0;
}
}

#else
#define ATOMO_UNCOUNTED
#endif

namespace atomo::test {
namespace {

template <class Action>
uint64_t allocations_in(const Action& action) {
  const uint64_t before = allocations;
  action();
  return allocations - before;
}

// The first step builds the plan and sizes the buffers. Scratch memory may still grow once when a
// draw first takes another path, such as a spectral remainder's. Between hosts, each track sizes
// its lists of transfers at its first turn.
template <class Step>
uint64_t steady_allocations(const Step& step) {
  for (int i = 0; i < Tracks::kCount; ++i) step();
  return allocations_in([&] {
    for (int i = 0; i < 4; ++i) step();
  });
}

class Allocation : public testing::Test {
 protected:
#ifdef ATOMO_UNCOUNTED
  void SetUp() override { GTEST_SKIP() << "malloc can be counted only with glibc or a sanitizer"; }
#endif
};

TEST_F(Allocation, TheCounterSeesMallocAndNew) {
  constexpr std::align_val_t kLine{64};
  std::array<void* volatile, 3> memory{};
  EXPECT_EQ(allocations_in([&] { memory[0] = std::malloc(10); }), 1U);
  EXPECT_EQ(allocations_in([&] { memory[1] = ::operator new(10); }), 1U);
  EXPECT_EQ(allocations_in([&] { memory[2] = ::operator new(64, kLine); }), 1U);
  std::free(memory[0]);
  ::operator delete(memory[1]);
  ::operator delete(memory[2], kLine);
}

// `solver=svd` is not here: its solver allocates.
TEST_F(Allocation, NoneInASteadyAllReduce) {
  Layers layers = fixed_size_layers();
  layers.insert(layers.end(), {{"qsgd:levels=1000,block=37", {3000}, DType::kFloat64},
                               {"lq:q=3", {70000}, DType::kBFloat16},
                               {"spectral:s=3", {20, 300}, DType::kFloat16},
                               {"lowrank", {200, 131}},
                               {"tight", {70, 50}},
                               {"lowrank:feedback=off", {30, 2, 4, 4}, DType::kFloat16},
                               {"hadamard:bits=1,feedback=on", {70000}},
                               {"fourier", {5000}},
                               {"fourier:bits=4", {5000}},
                               {"spectral:s=2,bits=4", {140, 150}},
                               {"spectral:s=3", {200, 128}},
                               {"spectral:s=1", {140, 150}},
                               {"spectral:s=33", {200, 170}}});
  each_rank(2, [&](const Rank& rank) {
    for (const char* exchange : {"allgather", "scatter", "server"}) {
      for (const Layer& layer : over(exchange, layers)) {
        Job job(rank, {layer}, {.compare_every_call = true});
        Memory output(*rank.engine, job.bucket.size());
        const auto step = [&] {
          job.reducer.all_reduce(job.slots, job.bucket.data(), output.data(), Combine::mean(2));
        };
        EXPECT_EQ(steady_allocations(step), 0U) << layer.method << " " << spell(layer.shape);
      }
    }
  });
}

TEST_F(Allocation, NoneWithTwoLevels) {
  each_rank(3, [](const Rank& rank) {
    Layers layers = over("scatter", {{"tight", {70, 50}}, {"qsgd", {9000}}});
    for (const Layer& layer : fixed_size_layers()) layers.push_back(layer);
    Job job(rank.with_rounds_of(4096), layers,
            {.host_report = host_report("a,b,a", rank.index(), 3)});
    const auto step = [&] {
      job.reducer.all_reduce(job.slots, job.bucket.data(), job.bucket.data(), Combine::mean(3));
    };
    EXPECT_EQ(steady_allocations(step), 0U);
  });
}

TEST_F(Allocation, NoneWithSeveralBucketsAndTheOtherCollectives) {
  each_rank(3, [](const Rank& rank) {
    Job job(rank.with_rounds_of(1), fixed_size_layers());
    UnnamedTensors unnamed(job.table);
    const Method method;
    const Shape shard = {1000};
    Memory whole(*rank.engine, 12000);
    Memory own(*rank.engine, 4000);
    own.fill(0x3c);
    std::byte* data = job.bucket.data();
    const auto step = [&] {
      job.reducer.all_reduce(std::span(job.slots).first(2), data, data, Combine::mean(3));
      job.reducer.collect(std::span(job.slots).subspan(2), data);
      job.reducer.broadcast(data, job.bucket.size());
      job.reducer.all_gather(unnamed.number(0, method, DType::kFloat32, shard), own.data(),
                             whole.data());
      job.reducer.reduce_scatter(unnamed.number(1, method, DType::kFloat32, shard), whole.data(),
                                 own.data(), Combine::mean(3));
    };
    EXPECT_EQ(steady_allocations(step), 0U);
  });
}

// A bare all-gather and a reduce-scatter of like tensors get one number from a list of unnamed
// tensors.
TEST_F(Allocation, NoneWhenCollectivesTakeTurnsOnOneParameter) {
  each_rank(2, [](const Rank& rank) {
    Job job(rank, {{"qsgd", {1000}}});
    Memory whole(*rank.engine, 8000);
    std::byte* data = job.bucket.data();
    const auto step = [&] {
      job.reducer.all_gather(0, data, whole.data());
      job.reducer.reduce_scatter(0, whole.data(), data, Combine::mean(2));
      job.reducer.all_reduce(job.slots, data, data, Combine::sum());
      job.reducer.all_reduce(job.slots, data, data, Combine::mean(2));
    };
    EXPECT_EQ(steady_allocations(step), 0U);
  });
}

class Shortage : public testing::Test {
 protected:
  static constexpr int64_t kForEver = INT64_MAX;

#if defined(ATOMO_UNCOUNTED) || defined(ATOMO_SANITIZED)
  void SetUp() override { GTEST_SKIP() << "only glibc's malloc can be made to fail"; }
#endif

  /// Runs `action` while allocations `first` to `last` fail, and returns any error's text.
  static std::string during(int64_t first, int64_t last, FunctionRef<void()> action) {
    shortage.seen = 0;
    shortage.first = first;
    shortage.last = last;
    try {
      action();
      shortage.last = -1;
      return "";
    } catch (const std::exception& error) {
      shortage.last = -1;
      return error.what();
    }
  }

  /// Calls `attempt(first, last)` to fail each allocation alone, and with all that follow it.
  static void each_failure(FunctionRef<void(int64_t, int64_t)> attempt) {
    int64_t n = 0;
    for (; !HasFailure(); ++n) {
      for (const int64_t last : {kForEver, n}) {
        SCOPED_TRACE(concat("allocations ", n, " to ", last, " fail"));
        attempt(n, last);
      }
      if (shortage.seen <= n) break;
    }
    EXPECT_TRUE(n > 0 || HasFailure()) << "nothing was allocated";
  }

  struct Steps {
    std::array<Bytes, 2> results;
    std::array<std::string, 2> errors;
  };

  /// Two steps of two ranks. The victim takes its first through `strike`, and keeps its reducer
  /// until the other has ended, so that it is not its exit that frees that one.
  static std::array<Steps, 2> two_steps(const Layer& layer, int victim, int threads,
                                        FunctionRef<std::string(FunctionRef<void()>)> strike) {
    auto ends = make_local_transports(2, std::chrono::seconds(60));
    const auto engine = std::make_shared<CpuEngine>();
    engine->set_threads(threads);
    Job own({engine, std::move(ends[victim])}, {layer}, {.seed = 7, .measure_variance = true});
    Job other({std::make_shared<CpuEngine>(), std::move(ends[1 - victim])}, {layer});
    const auto take = [&](Job& job, Steps& steps, int step) {
      const auto reduce = [&] {
        job.reducer.all_reduce(job.slots, job.bucket.data(), job.bucket.data(), Combine::mean(2));
      };
      const std::string error =
          &job == &own && step == 0 ? strike(reduce) : message_of<std::exception>(reduce);
      if (error != "nothing was thrown") steps.errors[step] = error;
      steps.results[step] = job.bucket.read();
    };
    std::array<Steps, 2> all;
    std::atomic<bool> started = false;
    std::jthread peer([&] {
      spared = true;
      started = true;
      for (const int step : {0, 1}) take(other, all[1], step);
    });
    while (!started) std::this_thread::yield();
    for (const int step : {0, 1}) take(own, all[0], step);
    peer.join();
    return all;
  }

  /// Each step is right or raises. Once the victim has raised, both ranks' next steps do.
  static void check(const std::array<Steps, 2>& got, const Steps& expected) {
    for (const Steps& steps : got) {
      for (const int step : {0, 1}) {
        const std::string& error = steps.errors[step];
        EXPECT_TRUE(!error.empty() || steps.results[step] == expected.results[step]) << step;
        EXPECT_PRED_FORMAT2(testing::IsNotSubstring, "did not answer", error);
        EXPECT_PRED_FORMAT2(testing::IsNotSubstring, "disagree", error);
      }
      EXPECT_EQ(steps.errors[1].empty(), got[0].errors[0].empty()) << steps.errors[1];
    }
  }

  static Steps undisturbed(const Layer& layer) {
    return two_steps(layer, 0, 1, [](auto step) { return during(0, -1, step); })[0];
  }
};

TEST_F(Shortage, InAFirstStepFailsAllRanksOrNone) {
  int victim = 0;
  for (const Layer& layer : Layers{{"qsgd:bits=3,feedback=on,exchange=scatter", {300}},
                                   {"qsgd:coding=elias", {300}},
                                   {"tight:exchange=server", {300}},
                                   {"lowrank:rank=1", {20, 9}},
                                   {"fourier:bits=4,exchange=scatter", {300}},
                                   {"spectral:s=1,solver=svd", {12, 30}},
                                   {"spectral:s=1,solver=svd", {270, 70}},
                                   {"spectral:s=1", {129, 129}}}) {
    SCOPED_TRACE(layer.method);
    const Steps expected = undisturbed(layer);
    each_failure([&](int64_t first, int64_t last) {
      const auto strike = [&](FunctionRef<void()> step) { return during(first, last, step); };
      check(two_steps(layer, victim, 1, strike), expected);
    });
    victim = 1 - victim;
  }
}

TEST_F(Shortage, InACodingThreadFailsAllRanks) {
  const Layer layer = {"qsgd", {1 << 19}};
  const Steps expected = undisturbed(layer);
  const auto in_helpers = [](FunctionRef<void()> step) {
    spared = true;
    std::string error = during(0, kForEver, step);
    spared = false;
    return error;
  };
  // On a busy machine, the driving thread may do all the tasks before a helper wakes.
  std::string error;
  for (int attempt = 0; attempt < 1000 && error.empty(); ++attempt) {
    const std::array<Steps, 2> got = two_steps(layer, 1, 4, in_helpers);
    check(got, expected);
    error = got[0].errors[0];
  }
  EXPECT_PRED_FORMAT2(testing::IsSubstring, "all-reduce failed on rank 1", error);
}

TEST_F(Shortage, AThreadThatCannotStartLeavesTheWorkToTheOthers) {
  each_failure([](int64_t first, int64_t last) {
    ThreadPool pool;
    EXPECT_EQ(during(first, last, [&] { pool.resize(3); }), "");
    std::atomic<int64_t> sum = 0;
    pool.run(100, [&](int64_t task, Arena& /*arena*/) { sum += task; });
    EXPECT_EQ(sum, 4950);
  });
}

TEST_F(Shortage, AWorkerRunsOrIsRefused) {
  each_failure([](int64_t first, int64_t last) {
    bool ran = false;
    const std::string error = during(first, last, [&] { Worker().post([&] { ran = true; }); });
    EXPECT_EQ(ran, error.empty()) << error;
  });
}

}  // namespace
}  // namespace atomo::test
