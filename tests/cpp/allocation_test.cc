// A steady step allocates nothing. The count is taken at malloc, which operator new and Eigen
// share.
#include <atomic>
#include <cerrno>
#include <cstdlib>

#include "reducer/catalogue.h"
#include "support/job.h"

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

void* malloc(size_t size) noexcept { return ++allocations, __libc_malloc(size); }
void* calloc(size_t count, size_t size) noexcept {
  return ++allocations, __libc_calloc(count, size);
}
void* realloc(void* memory, size_t size) noexcept {
  return ++allocations, __libc_realloc(memory, size);
}
void* aligned_alloc(size_t alignment, size_t size) noexcept {
  return ++allocations, __libc_memalign(alignment, size);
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
// draw first takes another path, such as a spectral remainder's.
template <class Step>
uint64_t steady_allocations(const Step& step) {
  for (int i = 0; i < 6; ++i) step();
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

// `solver=svd` is not here: a library's SVD allocates.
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

TEST_F(Allocation, NoneWithSeveralBucketsAndTheOtherCollectives) {
  each_rank(3, [](const Rank& rank) {
    Job job(rank.with_rounds_of(1), fixed_size_layers());
    Catalogue catalogue(job.ledger);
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
      job.reducer.all_gather(catalogue.number(0, method, DType::kFloat32, shard), own.data(),
                             whole.data());
      job.reducer.reduce_scatter(catalogue.number(1, method, DType::kFloat32, shard), whole.data(),
                                 own.data(), Combine::mean(3));
    };
    EXPECT_EQ(steady_allocations(step), 0U);
  });
}

// A bare all-gather and a reduce-scatter of like tensors get one number from a catalogue.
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

}  // namespace
}  // namespace atomo::test
