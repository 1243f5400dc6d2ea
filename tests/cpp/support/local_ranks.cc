#include <gtest/gtest.h>

#include <thread>

#include "codec/cpu_engine.h"
#include "support/ranks.h"
#include "transport/local.h"

namespace atomo::test {

// NOLINTNEXTLINE(performance-unnecessary-value-param)
void on_ranks(int count, RankBody body) {
  std::vector<std::jthread> threads;
  for (auto& end : make_local_transports(count, std::chrono::minutes(2))) {
    threads.emplace_back([&body, transport = std::move(end)]() mutable {
      // A rank that throws leaves the group, and so releases its peers.
      EXPECT_NO_THROW(body(std::make_shared<CpuEngine>(), std::move(transport)));
    });
  }
}

RankTraits test_rank_traits() {
  return {.max_ranks = 64, .trials = 100, .large = true, .float64 = true, .tracks = true};
}

}  // namespace atomo::test
