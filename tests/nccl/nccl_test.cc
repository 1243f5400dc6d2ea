// Runs the suites over the NCCL transport and the CUDA engine, on the host, and tests what holds
// over NCCL alone.
#include "transport/nccl.h"

#include <gtest/gtest.h>

#include <barrier>

#include "codec/cuda_engine.h"
#include "communicator/group.h"
#include "nccl/stand_in.h"
#include "shim/shim.h"
#include "support/memory.h"
#include "support/ranks.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

constexpr std::chrono::minutes kTimeout(2);

class Gpu final : public Member {
 public:
  Gpu(const NcclClique& clique, int rank, std::barrier<>& barrier)
      : rank_(rank), comm_(clique.comm(rank)), barrier_(barrier) {
    {
      const OnDevice on_device(rank);  // Device 0 is current in the tests, whatever their rank.
      stream_ = make_cuda_stream();
    }
    engine_ = make_cuda_engine({rank, stream_.get(), {}});
  }

  int rank() const { return rank_; }
  ncclComm_t comm() const { return comm_; }
  cudaStream_t stream() const { return stream_.get(); }
  std::shared_ptr<Engine> shared_engine() const { return engine_; }

  Engine& engine() override { return *engine_; }
  Communicator connect(const char* method, CommunicatorOptions options) override {
    options.timeout = std::min<std::chrono::milliseconds>(options.timeout, kTimeout);
    return {comm_, stream(), Method(method), options};
  }
  void wait_for_all() override { barrier_.arrive_and_wait(); }

 private:
  int rank_;
  ncclComm_t comm_;
  std::barrier<>& barrier_;
  CudaStream stream_;
  std::shared_ptr<Engine> engine_;
};

void on_gpus(const NcclClique& clique, int count, const std::function<void(Gpu&)>& body) {
  std::barrier barrier(count);
  std::vector<std::jthread> threads(count);
  for (int rank = 0; rank < count; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      Gpu gpu(clique, rank, barrier);
      EXPECT_NO_THROW(body(gpu));
    });
  }
}

void on_lawful_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body) {
  const NcclClique clique(count, blocking);
  on_gpus(clique, count, body);
  EXPECT_EQ(clique.violation(), "");
}

TEST(Nccl, AStartedCallIsOrderedByTheStreamAndNeverWaitsForIt) {
  on_lawful_gpus(2, true, [](Gpu& gpu) {
    Communicator communicator =
        gpu.connect("dense:exchange=scatter", {.compare_every_call = false});
    Memory memory(gpu.engine(), 4096);
    const Tensor tensor = {memory.data(), DType::kFloat32, {1024}};
    communicator.all_reduce(tensor, tensor);
    const Bytes ones = to_bytes(Values(1024, 1), DType::kFloat32);
    gpu.wait_for_all();
    if (gpu.rank() == 0) shim::take_counts();
    gpu.wait_for_all();

    cudaMemcpyAsync(memory.data(), ones.data(), ones.size(), cudaMemcpyDefault, gpu.stream());
    for (int call = 0; call < 3; ++call) (void)communicator.start_all_reduce(tensor, tensor);
    gpu.wait_for_all();
    if (gpu.rank() == 0) {
      const shim::Counts counts = shim::take_counts();
      EXPECT_EQ(counts.host_waits, 0);
      EXPECT_EQ(counts.allocations, 0);
    }
    gpu.wait_for_all();
    EXPECT_EQ(from_bytes(memory.read(), DType::kFloat32), Values(1024, 8));
  });
}

TEST(Nccl, AnAsynchronousErrorAbortsTheCommunicator) {
  for (const bool blocking : {true, false}) {
    NcclClique clique(2, blocking);
    on_gpus(clique, 2, [&](Gpu& gpu) {
      Communicator communicator = gpu.connect("qsgd", {});
      Memory memory(gpu.engine(), 4096);
      const Tensor tensor = {memory.data(), DType::kFloat32, {1024}};
      const auto reduce = [&] { communicator.all_reduce(tensor, tensor); };
      reduce();
      gpu.wait_for_all();
      clique.cut_links();
      EXPECT_PRED_FORMAT2(IsSubstring, "remote process", message_of<CommunicationError>(reduce));
      EXPECT_TRUE(communicator.failed());
    });
    EXPECT_EQ(clique.violation(), "");
  }
}

TEST(Nccl, WhatIsNotOnTheDeviceIsRefused) {
  on_lawful_gpus(2, true, [](Gpu& gpu) {
    Communicator communicator = gpu.connect("qsgd", {});
    std::array<float, 4> host = {};
    const Tensor tensor = {host.data(), DType::kFloat32, {4}};
    const auto expect = [](const char* words, const auto& action) {
      EXPECT_PRED_FORMAT2(IsSubstring, words, message_of<InvalidArgument>(action));
    };
    expect("memory of the communicator's device", [&] { communicator.all_reduce(tensor, tensor); });
    expect("is null", [&] { Communicator(nullptr, gpu.stream()); });
    if (gpu.rank() == 0) return;
    const CudaStream foreign = make_cuda_stream();
    expect("which is 1", [&] { Communicator(gpu.comm(), foreign.get()); });
  });
}

TEST(Nccl, TheStandInCatchesUnequalCountsAndHostMemory) {
  for (const bool on_host : {false, true}) {
    const NcclClique clique(2, true);
    on_gpus(clique, 2, [&](Gpu& gpu) {
      const Memory memory(gpu.engine(), 64);
      std::array<std::byte, 64> host = {};
      NcclTransport transport(gpu.comm(), gpu.stream());
      const std::vector<Slice> sends(2, {on_host ? host.data() : memory.data(), 16});
      const std::vector<Slice> receives(2, {memory.data() + 32, 24});
      EXPECT_PRED_FORMAT2(IsSubstring, "invalid usage", message_of<CommunicationError>([&] {
                            transport.start_exchange(0, sends, receives);
                            transport.wait(0);
                            cudaStreamSynchronize(gpu.stream());
                            transport.require_health();
                          }));
      EXPECT_EQ(ncclGroupEnd(), ncclInvalidUsage) << "a group was left open";
    });
    EXPECT_PRED_FORMAT2(IsSubstring, on_host ? "not on the" : "sent 16", clique.violation());
  }
}

}  // namespace

// The two suites take one kind of communicator each.

// NOLINTNEXTLINE(performance-unnecessary-value-param)
void on_ranks(int count, RankBody body) {
  on_lawful_gpus(count, true, [&](Gpu& gpu) {
    body(gpu.shared_engine(), std::make_shared<NcclTransport>(gpu.comm(), gpu.stream(), kTimeout));
  });
}

void on_members(int count, const std::function<void(Member&)>& body) {
  on_lawful_gpus(count, false, body);
}

RankTraits test_rank_traits() {
  return {.max_ranks = shim::kDevices, .trials = 24, .large = false, .float64 = true};
}

}  // namespace atomo::test
