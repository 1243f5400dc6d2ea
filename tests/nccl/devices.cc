// The real NCCL, with processes as ranks. They share GPUs if this machine has too few.
#include <gtest/gtest.h>

#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <map>

#include "nccl/gpu.h"
#include "nccl/processes.h"
#include "support/ranks.h"
#include "transport/poll_backoff.h"

namespace atomo::test {
namespace {

constexpr int kRanks = 3;
constexpr int kSkipped = 77;

// Every process runs every test, and these are its own.
Processes* processes = nullptr;
int devices = 0;

int own_device() { return processes->rank() % devices; }

// NCCL reads its settings once, so this comes before the first call.
void configure_nccl() {
  setenv("NCCL_SOCKET_IFNAME", "lo", 1);
  setenv("NCCL_RAS_ENABLE", "0", 1);  // That service has a fixed port, which other jobs may hold.
  if (devices >= kRanks) return;
  // NCCL refuses two ranks on one GPU only if they have the same host.
  setenv("NCCL_HOSTID", concat("rank", processes->rank()).c_str(), 1);
  setenv("NCCL_NET", "Socket", 1);
  setenv("NCCL_MNNVL_ENABLE", "0", 1);
  setenv("NCCL_NVLS_ENABLE", "0", 1);
}

/// All ranks call it. Those beyond the first `count` get null, as does one that fails.
ncclComm_t make_comm(int count, bool blocking) {
  ncclUniqueId id = {};
  ncclResult_t result = processes->rank() == 0 ? ncclGetUniqueId(&id) : ncclSuccess;
  EXPECT_EQ(result, ncclSuccess) << ncclGetLastError(nullptr);
  processes->broadcast(std::as_writable_bytes(std::span(&id, 1)));
  if (processes->any(result != ncclSuccess) || processes->rank() >= count) return nullptr;

  const OnDevice on_device(own_device());
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = blocking ? 1 : 0;
  ncclComm_t comm = nullptr;
  result = ncclCommInitRankConfig(&comm, count, id, processes->rank(), &config);
  for (const PollBackoff backoff(std::chrono::minutes(1));
       result == ncclInProgress && !backoff.timed_out(); backoff.pause()) {
    if (ncclCommGetAsyncError(comm, &result) != ncclSuccess) break;
  }
  EXPECT_EQ(result, ncclSuccess) << ncclGetLastError(nullptr);
  return result == ncclSuccess ? comm : nullptr;
}

/// Whether the communicator can still be used.
bool run_rank(ncclComm_t comm, int count, const std::function<void(Gpu&)>& body) {
  bool may_have_aborted = true;
  EXPECT_NO_THROW({
    Gpu gpu(comm, processes->rank(), own_device(), [=] { processes->barrier_of_first(count); });
    body(gpu);
    EXPECT_EQ(cudaStreamSynchronize(gpu.stream()), cudaSuccess);
    may_have_aborted = gpu.may_have_aborted();
  });
  return !may_have_aborted && !testing::Test::HasFailure();
}

// All that a rank other than 0 prints.
class FailurePrinter final : public testing::EmptyTestEventListener {
  void OnTestPartResult(const testing::TestPartResult& result) override {
    if (result.failed()) std::cerr << "On rank " << processes->rank() << ": " << result;
  }
};

int run_tests(Processes& own) {
  processes = &own;
  if (own.any(cudaGetDeviceCount(&devices) != cudaSuccess || devices == 0)) {
    if (own.rank() == 0) std::puts("Skipped: there is no usable device.");
    return kSkipped;
  }
  configure_nccl();
  if (own.rank() != 0) {
    testing::TestEventListeners& listeners = testing::UnitTest::GetInstance()->listeners();
    delete listeners.Release(listeners.default_result_printer());
    delete listeners.Release(listeners.default_xml_generator());
    listeners.Append(new FailurePrinter);
  }
  return RUN_ALL_TESTS();
}

}  // namespace

void on_gpus(int count, bool blocking, const std::function<void(Gpu&)>& body) {
  if (count > kRanks) GTEST_SKIP() << "there are too few ranks";
  // A communicator takes about a second to make, so tests share one until it may have been aborted.
  static std::map<std::pair<int, bool>, ncclComm_t> comms;
  const auto [entry, is_new] = comms.try_emplace({count, blocking});
  if (is_new) entry->second = make_comm(count, blocking);

  const bool is_member = processes->rank() < count;
  const bool connected = !processes->any(is_member && entry->second == nullptr);
  const bool usable = connected && (!is_member || run_rank(entry->second, count, body));
  // One that Atomo has aborted is freed already, so none is freed here.
  if (processes->any(!usable)) comms.erase(entry);
  const bool peer_failed = processes->any(processes->rank() != 0 && testing::Test::HasFailure());
  if (peer_failed && processes->rank() == 0) ADD_FAILURE() << "Another rank failed.";
}

RankTraits test_rank_traits() {
  // Ranks that share a GPU take turns on it, so each exchange costs them milliseconds.
  const int trials = devices < kRanks ? 24 : 100;
  return {.max_ranks = kRanks, .trials = trials, .large = true, .float64 = true};
}

}  // namespace atomo::test

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  return atomo::test::Processes::run(atomo::test::kRanks, atomo::test::run_tests);
}
