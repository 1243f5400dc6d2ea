// A Communicator's started calls overlap on a long link.
#include "codec/cpu_engine.h"
#include "support/job.h"
#include "support/long_link.h"
#include "support/over_backend.h"

namespace atomo::test {
namespace {

constexpr int64_t kEntries = 2000;

// Returns all memory after calls of which many read or write what an earlier one does.
std::vector<float> run_calls(const Rank& rank, std::shared_ptr<Transport> transport, bool wait) {
  detail::Backend backend;
  backend.engine = std::make_shared<CpuEngine>();
  backend.transport = std::move(transport);
  backend.may_use_thread = true;
  Communicator communicator(&backend, Method("qsgd"), {.hosts = "a,b"});
  const Values values = noise(8 * kEntries, rank.index());
  std::vector<float> memory(values.begin(), values.end());
  const auto at = [&](int64_t first, int64_t count = 1) {
    return Tensor{&memory[first * kEntries], DType::kFloat32, {count * kEntries}};
  };
  std::vector<Request> requests;
  const auto keep = [&](Request request) {
    if (wait) request.wait();
    requests.push_back(std::move(request));
  };
  for (int lap = 0; lap < 4; ++lap) {
    for (const int row : {0, 1, 2, 2, 3})
      keep(communicator.start_all_reduce(at(row), at(row), Op::kMean));
    keep(communicator.start_all_gather(at(3), at(4, 2)));
    keep(communicator.start_reduce_scatter(at(4, 2), at(6), Op::kMean));
    keep(communicator.start_all_reduce(at(7), at(5)));
    const std::vector list = {at(0), at(6)};
    keep(communicator.start_all_reduce(list, list, Op::kMean));
  }
  for (Request& request : requests) request.wait();
  return memory;
}

TEST(StartedCalls, OverlapUnlessTheyShareMemory) {
  each_rank(2, [](const Rank& rank) {
    const auto link = std::make_shared<LongLink>(rank.transport);
    link->later_delay = std::chrono::milliseconds(1);
    const std::vector<float> overlapped = run_calls(rank, link, false);
    EXPECT_TRUE(overlapped == run_calls(rank, rank.transport, true));
    EXPECT_GT(link->most_tracks, 1U);
  });
}

}  // namespace
}  // namespace atomo::test
