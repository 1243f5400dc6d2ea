// Runs the suites with processes as ranks.
#include "mpi/world.h"

#include <gtest/gtest.h>

#include <atomic>
#include <cstdlib>
#include <new>
#include <thread>

#include "codec/cpu_engine.h"
#include "communicator/group.h"
#include "support/ranks.h"
#include "transport/mpi.h"

namespace atomo::test {
namespace {

constexpr std::chrono::minutes kTimeout(2);

std::atomic<int64_t> allocations = 0;

void* allocate(size_t num_bytes, size_t alignment) {
  ++allocations;
  void* memory = nullptr;
  if (posix_memalign(&memory, alignment, std::max<size_t>(num_bytes, 1)) != 0)
    throw std::bad_alloc();
  return memory;
}

// MPI_Barrier would spin on the cores that the busy ranks need.
void sleep_until_all_arrive(MPI_Comm comm) {
  MPI_Request request = MPI_REQUEST_NULL;
  MPI_Ibarrier(comm, &request);
  for (int done = 0; MPI_Test(&request, &done, MPI_STATUS_IGNORE), done == 0;) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

class MpiMember final : public Member {
 public:
  explicit MpiMember(MPI_Comm comm) : comm_(comm) {}

  Engine& engine() override { return engine_; }
  Communicator connect(const char* method, CommunicatorOptions options) override {
    options.timeout = std::min<std::chrono::milliseconds>(options.timeout, kTimeout);
    return Communicator(comm_, Method(method), options);
  }
  void wait_for_all() override { sleep_until_all_arrive(comm_); }

 private:
  MPI_Comm comm_;
  CpuEngine engine_;
};

// All that a rank other than 0 prints.
class FailurePrinter final : public testing::EmptyTestEventListener {
  void OnTestPartResult(const testing::TestPartResult& result) override {
    if (result.failed()) std::cerr << result;
  }
};

}  // namespace

int64_t count_allocations() { return allocations; }

void on_first_ranks(int count, const std::function<void(MPI_Comm)>& body) {
  int rank = 0;
  MPI_Comm comm = MPI_COMM_NULL;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_split(MPI_COMM_WORLD, rank < count ? 0 : MPI_UNDEFINED, rank, &comm);
  if (rank < count) {
    EXPECT_NO_THROW(body(comm));
    MPI_Comm_free(&comm);
  }
  sleep_until_all_arrive(MPI_COMM_WORLD);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param)
void on_ranks(int count, RankBody body) {
  on_first_ranks(count, [&](MPI_Comm comm) {
    body(std::make_shared<CpuEngine>(), make_mpi_transport(comm, kTimeout));
  });
}

void on_members(int count, const std::function<void(Member&)>& body) {
  on_first_ranks(count, [&](MPI_Comm comm) {
    MpiMember member(comm);
    body(member);
  });
}

RankTraits test_rank_traits() {
  int size = 1;
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  int level = MPI_THREAD_SINGLE;
  MPI_Query_thread(&level);
  return {.max_ranks = size,
          .trials = 40,
          .large = true,
          .float64 = true,
          .tracks = level == MPI_THREAD_MULTIPLE};
}

}  // namespace atomo::test

void* operator new(size_t num_bytes) { return atomo::test::allocate(num_bytes, 16); }
void* operator new(size_t num_bytes, std::align_val_t alignment) {
  return atomo::test::allocate(num_bytes, std::max<size_t>(static_cast<size_t>(alignment), 16));
}
void* operator new(size_t num_bytes, const std::nothrow_t& /*tag*/) noexcept {
  ++atomo::test::allocations;
  return std::malloc(num_bytes);
}
// Inlined, these would make GCC warn that `free` gets what `new` returned.
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, size_t /*size*/) noexcept {
  std::free(memory);
}
[[gnu::noinline]] void operator delete(void* memory, std::align_val_t /*alignment*/) noexcept {
  std::free(memory);
}
[[gnu::noinline]] void operator delete(void* memory, size_t /*size*/,
                                       std::align_val_t /*alignment*/) noexcept {
  std::free(memory);
}

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  int level = 0;
  if (argc > 1 && std::string_view(argv[1]) == "--plain-init") {
    MPI_Init(&argc, &argv);
  } else {
    MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &level);
  }
  int rank = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  if (rank != 0) {
    testing::TestEventListeners& listeners = testing::UnitTest::GetInstance()->listeners();
    delete listeners.Release(listeners.default_result_printer());
    listeners.Append(new atomo::test::FailurePrinter);
  }
  const int status = RUN_ALL_TESTS();

  // Many programs leave their communicator in main's scope, where it outlives MPI.
  atomo::Communicator outliving(MPI_COMM_WORLD);
  float value = 1;
  const atomo::Tensor tensor = {&value, atomo::DType::kFloat32, {}};
  outliving.start_all_reduce(tensor, tensor).wait();
  MPI_Finalize();
  return value == static_cast<float>(outliving.size()) ? status : 1;
}
