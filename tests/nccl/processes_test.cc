// The launcher of nccl_gpu_test, which otherwise runs only where there is a GPU.
#include "nccl/processes.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <unistd.h>

#include <array>
#include <csignal>

namespace atomo::test {
namespace {

TEST(Processes, AllRanksGetTheFirstOnesBytesAndAnyOnesCondition) {
  const auto count_wrong = [](Processes& all) {
    int wrong = 0;
    for (int round = 0; round < 40; ++round) {
      int value = round + 100 * all.rank();
      all.broadcast(std::as_writable_bytes(std::span(&value, 1)));
      if (value != round) ++wrong;
      if (all.any(all.rank() == round % 4) != (round % 4 < all.size())) ++wrong;
    }
    return wrong;
  };
  EXPECT_EQ(Processes::run(3, count_wrong), 0);
}

TEST(Processes, TheFirstRanksWaitForEachOtherAndNotForTheRest) {
  std::array<int, 2> ends = {};
  ASSERT_EQ(pipe2(ends.data(), O_NONBLOCK), 0);
  const auto pass_a_letter = [&](Processes& all) {
    char letter = 'a';
    if (all.rank() == 1) {
      usleep(50'000);
      if (write(ends[1], &letter, 1) != 1) return 1;
    }
    if (all.rank() < 2) all.barrier_of_first(2);
    return all.rank() == 0 && read(ends[0], &letter, 1) != 1 ? 2 : 0;
  };
  EXPECT_EQ(Processes::run(3, pass_a_letter), 0);
  for (const int end : ends) close(end);
}

TEST(Processes, OneRanksStatusIsThatOfAll) {
  EXPECT_EQ(Processes::run(3, [](Processes& all) { return all.rank() == 2 ? 77 : 0; }), 77);
}

TEST(Processes, ARankThatDiesEndsThoseThatWaitForIt) {
  const auto die = [](Processes& all) { return all.rank() == 1 ? raise(SIGKILL) : pause(); };
  EXPECT_EQ(Processes::run(3, die), 128 + SIGKILL);
}

}  // namespace
}  // namespace atomo::test
