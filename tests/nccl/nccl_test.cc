// What holds over NCCL alone, as far as the stand-ins can show it.
#include "transport/nccl.h"

#include <gtest/gtest.h>

#include <barrier>
#include <thread>

#include "nccl/gpu.h"
#include "nccl/stand_in.h"
#include "shim/shim.h"
#include "support/memory.h"
#include "support/ranks.h"

namespace atomo::test {
namespace {

using testing::IsSubstring;

void on_stand_ins(const NcclClique& clique, int count, const std::function<void(Gpu&)>& body) {
  std::barrier barrier(count);
  std::vector<std::jthread> threads(count);
  for (int rank = 0; rank < count; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      Gpu gpu(clique.comm(rank), rank, /*device=*/rank, [&] { barrier.arrive_and_wait(); });
      EXPECT_NO_THROW(body(gpu));
    });
  }
}

TEST(Nccl, AStartedCallIsOrderedByTheStreamAndNeverWaitsForIt) {
  on_gpus(2, true, [](Gpu& gpu) {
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
    on_stand_ins(clique, 2, [&](Gpu& gpu) {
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
  on_gpus(2, true, [](Gpu& gpu) {
    Communicator communicator = gpu.connect("qsgd", {});
    std::array<float, 4> host = {};
    const Tensor tensor = {host.data(), DType::kFloat32, {4}};
    const auto expect = [](const char* words, const auto& action) {
      EXPECT_PRED_FORMAT2(IsSubstring, words, message_of<InvalidArgument>(action));
    };
    expect("memory of the communicator's device", [&] { communicator.all_reduce(tensor, tensor); });
    expect("loss_scale is at", [&] { gpu.connect("qsgd", {.loss_scale = host.data()}); });
    expect("is null", [&] { Communicator(nullptr, gpu.stream()); });
    if (gpu.rank() == 0) return;
    const CudaStream foreign = make_cuda_stream();
    expect("which is 1", [&] { Communicator(gpu.comm(), foreign.get()); });
  });
}

TEST(Nccl, ACallThatAGraphWouldRecordIsRefused) {
  on_gpus(2, true, [](Gpu& gpu) {
    Communicator communicator = gpu.connect("qsgd", {});
    const Memory memory(gpu.engine(), 4096);
    const Tensor tensor = {memory.data(), DType::kFloat32, {1024}};
    const auto reduce = [&] { communicator.all_reduce(tensor, tensor); };
    shim::set_capturing(gpu.stream(), true);
    EXPECT_PRED_FORMAT2(IsSubstring, "graph capture", message_of<InvalidArgument>(reduce));
    shim::set_capturing(gpu.stream(), false);
    reduce();
    EXPECT_EQ(communicator.stats().steps, 1U);
  });
}

TEST(Nccl, TheStandInCatchesUnequalCountsAndHostMemory) {
  for (const bool on_host : {false, true}) {
    const NcclClique clique(2, true);
    on_stand_ins(clique, 2, [&](Gpu& gpu) {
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

void on_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body) {
  const NcclClique clique(count, blocking);
  on_stand_ins(clique, count, body);
  EXPECT_EQ(clique.violation(), "");
}

RankTraits test_rank_traits() {
  return {.max_ranks = shim::kDevices, .trials = 24, .large = false, .float64 = true};
}

}  // namespace atomo::test
