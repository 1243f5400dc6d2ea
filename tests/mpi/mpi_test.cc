// What holds over MPI alone.
#include "transport/mpi.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <optional>
#include <set>

#include "atomo/atomo.h"
#include "mpi/world.h"
#include "support/fork.h"
#include "support/values.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

template <class T>
Tensor tensor_of(std::vector<T>& values, Shape shape, DType dtype = DType::kFloat32) {
  return {values.data(), dtype, std::move(shape)};
}

TEST(Mpi, ASteadyCallAllocatesNothing) {
  on_first_ranks(2, [](MPI_Comm comm) {
    for (const char* method : {"qsgd", "qsgd:exchange=scatter", "spectral:exchange=server"}) {
      Communicator communicator(comm, Method(method));
      std::array<std::vector<float>, 4> memory;
      memory.fill(std::vector<float>(600'000, 1));
      const Tensor half = tensor_of(memory[0], {600, 500});
      const Tensor whole = tensor_of(memory[1], {1200, 500});
      // The lists start alike, and must not share a plan.
      const std::vector first = {half, tensor_of(memory[2], {64})};
      const std::vector second = {half, tensor_of(memory[3], {32, 32})};
      const auto step = [&] {
        const int64_t before = count_allocations();
        communicator.all_reduce(half, half, Op::kMean);
        communicator.start_all_reduce(half, half).wait();
        communicator.all_gather(half, whole);
        communicator.reduce_scatter(whole, half, Op::kMean);
        communicator.start_all_reduce(first, first, Op::kMean).wait();
        communicator.all_reduce(second, second, Op::kMean);
        communicator.reduce_to_server(first);
        communicator.broadcast_from_server(first);
        return count_allocations() - before;
      };
      EXPECT_GT(step(), 0);
      step();
      EXPECT_EQ(step() + step(), 0) << method;
    }
  });
}

TEST(Mpi, PartsOfTheWorldDrawOtherWordsUnlessGivenASeed) {
  on_first_ranks(2, [](MPI_Comm comm) {
    for (const uint64_t seed : {0, 7}) {
      Communicator alone(MPI_COMM_SELF, Method("qsgd"), {.seed = seed});
      const std::vector<std::byte> saved = alone.save_state();
      const auto estimate = [&] {
        std::vector<float> values(4096);
        for (size_t i = 0; i < values.size(); ++i) values[i] = static_cast<float>(i % 97);
        const Tensor tensor = tensor_of(values, {64, 64});
        alone.all_reduce(tensor, tensor);
        return values;
      };
      const std::vector<float> own = estimate();
      alone.load_state(saved);
      EXPECT_EQ(estimate(), own);
      std::vector<float> other = own;
      int rank = 0;
      MPI_Comm_rank(comm, &rank);
      MPI_Sendrecv_replace(other.data(), 4096, MPI_FLOAT, 1 - rank, 0, 1 - rank, 0, comm,
                           MPI_STATUS_IGNORE);
      EXPECT_EQ(other == own, seed != 0);
    }
  });
}

// Rank 1 joins only after a message that rank 0 sends once its own call has returned.
TEST(Mpi, AStartedCallReturnsEarlyIfTheThreadLevelAllows) {
  int level = 0;
  MPI_Query_thread(&level);
  if (level != MPI_THREAD_MULTIPLE) GTEST_SKIP() << "calls run at once at this thread level";
  on_first_ranks(2, [](MPI_Comm comm) {
    Communicator communicator(comm, Method("dense"));
    std::vector<float> values(100, 1);
    const Tensor tensor = tensor_of(values, {100});
    if (communicator.rank() == 1) MPI_Recv(nullptr, 0, MPI_BYTE, 0, 0, comm, MPI_STATUS_IGNORE);
    Request request = communicator.start_all_reduce(tensor, tensor);
    if (communicator.rank() == 0) {
      EXPECT_FALSE(request.finished());
      MPI_Send(nullptr, 0, MPI_BYTE, 1, 0, comm);
    }
    request.wait();
    EXPECT_EQ(values, std::vector<float>(100, 2));
  });
}

// The fork comes while rank 0's call waits for rank 1.
TEST(Mpi, AForkedChildIsRefusedAndTheParentGoesOn) {
  int level = 0;
  MPI_Query_thread(&level);
  if (level != MPI_THREAD_MULTIPLE) GTEST_SKIP() << "calls run at once at this thread level";
  on_first_ranks(2, [](MPI_Comm comm) {
    std::optional<Communicator> communicator(std::in_place, comm, Method("dense"));
    const bool first = communicator->rank() == 0;
    std::vector<float> values(100, 1);
    const Tensor tensor = tensor_of(values, {100});
    if (!first) MPI_Recv(nullptr, 0, MPI_BYTE, 0, 0, comm, MPI_STATUS_IGNORE);
    Request request = communicator->start_all_reduce(tensor, tensor);
    if (first) {
      EXPECT_TRUE(holds_in_a_forked_child([&] {
        const auto refused = [](const auto& use) {
          return message_of<InvalidArgument>(use).find("forked child") != std::string::npos;
        };
        const bool all = refused([&] { request.wait(); }) && refused([&] { request.finished(); }) &&
                         refused([&] { communicator->stats(); }) &&
                         refused([&] { communicator->all_reduce(tensor, tensor); }) &&
                         refused([&] { communicator->start_all_reduce(tensor, tensor).wait(); });
        request = {};
        communicator.reset();
        return all;
      }));
      MPI_Send(nullptr, 0, MPI_BYTE, 1, 0, comm);
    }
    request.wait();
    communicator->all_reduce(tensor, tensor);
    EXPECT_EQ(values, std::vector<float>(100, 4));
  });
}

TEST(Mpi, MoreShapesInFlightThanPlansStayApart) {
  on_first_ranks(2, [](MPI_Comm comm) {
    Communicator communicator(comm, Method("dense"));
    std::vector<std::vector<float>> memory;
    for (int size = 1; size <= 600; ++size) memory.emplace_back(size, 1);
    std::vector<Request> requests;
    for (std::vector<float>& values : memory) {
      const Tensor tensor = tensor_of(values, {std::ssize(values)});
      requests.push_back(communicator.start_all_reduce(tensor, tensor));
    }
    for (Request& request : requests) request.wait();
    for (const auto& values : memory) EXPECT_EQ(values, std::vector<float>(values.size(), 2));
  });
}

TEST(Mpi, TheCallersMessagesStayApart) {
  on_first_ranks(2, [](MPI_Comm comm) {
    Communicator communicator(comm, Method("dense"));
    int received = 0;
    MPI_Request request = MPI_REQUEST_NULL;
    MPI_Irecv(&received, 1, MPI_INT, MPI_ANY_SOURCE, MPI_ANY_TAG, comm, &request);
    std::vector<float> values(100, 1);
    communicator.all_reduce(tensor_of(values, {100}), tensor_of(values, {100}));
    const int sent = 42;
    MPI_Send(&sent, 1, MPI_INT, 1 - communicator.rank(), 0, comm);
    MPI_Wait(&request, MPI_STATUS_IGNORE);
    EXPECT_EQ(received, sent);
    EXPECT_EQ(values, std::vector<float>(100, 2));
  });
}

TEST(Mpi, APeerThatLeavesIsNoticedBeforeTheTimeout) {
  on_first_ranks(2, [](MPI_Comm comm) {
    Communicator communicator(comm, Method(), {.timeout = std::chrono::minutes(1)});
    if (communicator.rank() == 1) return;
    std::vector<float> values(100);
    const Tensor tensor = tensor_of(values, {100});
    EXPECT_PRED_FORMAT2(IsSubstring, "rank 1 has left", message_of<CommunicationError>([&] {
                          communicator.all_reduce(tensor, tensor);
                        }));
  });
}

// Rank 1 leaves only after rank 0 has, so its farewell finds a communicator that is freed already.
// MPI hands out a handle again only if the communicator that had it is gone.
TEST(Mpi, CommunicatorsThatRanksLeaveInTurnAreReused) {
  on_first_ranks(2, [](MPI_Comm comm) {
    constexpr size_t kRounds = 40;
    std::set<MPI_Fint> handles;
    for (size_t round = 0; round < kRounds; ++round) {
      std::unique_ptr<Transport> transport = make_mpi_transport(comm);
      const bool first = transport->rank() == 0;
      if (!first) MPI_Recv(nullptr, 0, MPI_BYTE, 0, 0, comm, MPI_STATUS_IGNORE);
      transport.reset();
      if (first) MPI_Send(nullptr, 0, MPI_BYTE, 1, 0, comm);

      MPI_Comm next = MPI_COMM_NULL;
      MPI_Comm_dup(comm, &next);
      handles.insert(MPI_Comm_c2f(next));
      MPI_Comm_free(&next);
    }
    EXPECT_LT(handles.size(), kRounds / 2);
  });
}

TEST(Mpi, AMessageOfTheWrongSizeIsAnErrorAndNotFatal) {
  on_first_ranks(2, [](MPI_Comm comm) {
    const std::unique_ptr<Transport> transport = make_mpi_transport(comm);
    const bool first = transport->rank() == 0;
    static std::array<std::byte, 64> memory;  // Abandoned messages may still touch it.
    const std::vector<Slice> sends(2, {memory.data(), first ? 8U : 24U});
    const std::vector<Slice> receives(2, {memory.data() + 32, 16});
    EXPECT_PRED_FORMAT2(IsSubstring, first ? "a message from rank 1 failed" : "8 bytes where 16",
                        message_of<CommunicationError>([&] {
                          transport->start_exchange(0, sends, receives);
                          transport->wait(0);
                        }));
  });
}

TEST(Mpi, ANullCommunicatorIsRefused) {
  EXPECT_PRED_FORMAT2(IsSubstring, "MPI_COMM_NULL",
                      message_of<InvalidArgument>([] { Communicator{MPI_COMM_NULL}; }));
}

// Each rank holds 4 GiB of float16. The pattern has a prime period, and QSGD carries it exactly.
TEST(Mpi, DISABLED_CountsPastTwoToThe31) {
  on_first_ranks(2, [](MPI_Comm comm) {
    constexpr int64_t kCount = (int64_t{1} << 31) + 1002;
    constexpr uint16_t kOne = 0x3c00;
    constexpr uint16_t kTwo = 0x4000;
    const auto pattern = [](int64_t i, uint16_t magnitude) -> uint16_t {
      return i % 13 < 5 ? 0 : magnitude | (i % 13 < 8 ? 0x8000 : 0);
    };
    std::vector<uint16_t> values(kCount);
    const auto fill = [&](uint16_t magnitude) {
      for (int64_t i = 0; i < kCount; ++i) values[i] = pattern(i, magnitude);
    };
    const auto count_wrong = [&](uint16_t magnitude) {
      int64_t wrong = 0;
      for (int64_t i = 0; i < kCount; ++i) wrong += values[i] != pattern(i, magnitude) ? 1 : 0;
      return wrong;
    };
    const Tensor whole = tensor_of(values, {kCount}, DType::kFloat16);
    Communicator communicator(comm);
    fill(kOne);
    communicator.all_reduce(whole, whole);
    EXPECT_EQ(count_wrong(kTwo), 0);

    communicator.set_method(Method("qsgd:exchange=scatter"));
    const Tensor shard = {&values[communicator.rank() * kCount / 2], DType::kFloat16, {kCount / 2}};
    fill(kOne);
    communicator.reduce_scatter(whole, shard);
    communicator.all_gather(shard, whole);
    communicator.all_reduce(whole, whole, Op::kMean);
    EXPECT_EQ(count_wrong(kTwo), 0);

    // One slice of more than 2^32 bytes.
    if (communicator.rank() == 1) std::fill(values.begin(), values.end(), kOne);
    communicator.broadcast_from_server({&whole, 1});
    EXPECT_EQ(count_wrong(kTwo), 0);
  });
}

}  // namespace
}  // namespace atomo::test
