// The real NCCL, on as many GPUs as this machine has.
#include <gtest/gtest.h>

#include <cstdio>

#include "nccl/gpu.h"
#include "support/ranks.h"
#include "transport/poll_backoff.h"

namespace atomo::test {
namespace {

int count_devices() {
  int devices = 0;
  return cudaGetDeviceCount(&devices) == cudaSuccess ? devices : 0;
}

bool is_ready(ncclComm_t comm) {
  ncclResult_t state = ncclInProgress;
  for (const PollBackoff backoff(std::chrono::minutes(2));
       state == ncclInProgress && !backoff.timed_out(); backoff.pause()) {
    if (ncclCommGetAsyncError(comm, &state) != ncclSuccess) return false;
  }
  return state == ncclSuccess;
}

}  // namespace

void on_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body) {
  if (count > count_devices()) GTEST_SKIP() << "there are too few devices";
  ncclUniqueId id = {};
  ASSERT_EQ(ncclGetUniqueId(&id), ncclSuccess);
  std::vector<ncclComm_t> comms(count);
  ncclGroupStart();
  for (int rank = 0; rank < count; ++rank) {
    const OnDevice on_device(rank);
    ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
    config.blocking = blocking ? 1 : 0;
    ncclCommInitRankConfig(&comms[rank], count, id, rank, &config);
  }
  ncclGroupEnd();
  for (ncclComm_t comm : comms) ASSERT_TRUE(is_ready(comm)) << ncclGetLastError(comm);

  on_each_comm(comms, [&](Gpu& gpu) {
    body(gpu);
    EXPECT_EQ(cudaStreamSynchronize(gpu.stream()), cudaSuccess);
    if (gpu.courted_failure()) comms[gpu.rank()] = nullptr;
  });
  if (testing::Test::HasFailure()) return;  // Any of them may be gone.
  for (ncclComm_t comm : comms) {
    if (comm != nullptr) ncclCommAbort(comm);  // It frees, and waits for no peer.
  }
}

RankTraits test_rank_traits() {
  return {.max_ranks = count_devices(), .trials = 100, .large = true, .float64 = true};
}

}  // namespace atomo::test

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  if (atomo::test::count_devices() > 0) return RUN_ALL_TESTS();
  std::puts("Skipped: there is no usable device.");
  return 77;
}
