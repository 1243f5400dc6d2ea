#include "nccl/gpu.h"

#include <gtest/gtest.h>

#include "codec/cuda_engine.h"
#include "support/ranks.h"
#include "transport/nccl.h"

namespace atomo::test {
namespace {

constexpr std::chrono::minutes kTimeout(2);

}  // namespace

Gpu::Gpu(ncclComm_t comm, int rank, std::barrier<>& barrier)
    : comm_(comm), rank_(rank), barrier_(barrier) {
  const OnDevice on_device(rank);
  stream_ = make_cuda_stream();
  engine_ = make_cuda_engine({rank, stream_.get(), {}});
}

Communicator Gpu::connect(const char* method, CommunicatorOptions options) {
  courted_failure_ |= options.timeout < kTimeout;
  options.timeout = std::min<std::chrono::milliseconds>(options.timeout, kTimeout);
  return {comm_, stream(), Method(method), options};
}

void on_each_comm(std::span<const ncclComm_t> comms, const std::function<void(Gpu&)>& body) {
  std::barrier barrier(std::ssize(comms));
  std::vector<std::jthread> threads(comms.size());
  for (int rank = 0; rank < std::ssize(comms); ++rank) {
    threads[rank] = std::jthread([&, rank] {
      Gpu gpu(comms[rank], rank, barrier);
      EXPECT_NO_THROW(body(gpu));
    });
  }
}

// The two suites take one kind of communicator each.

// NOLINTNEXTLINE(performance-unnecessary-value-param)
void on_ranks(int count, RankBody body) {
  on_gpus(count, true, [&](Gpu& gpu) {
    body(gpu.shared_engine(), std::make_shared<NcclTransport>(gpu.comm(), gpu.stream(), kTimeout));
  });
}

void on_members(int count, const std::function<void(Member&)>& body) {
  on_gpus(count, false, body);
}

}  // namespace atomo::test
