#include "nccl/processes.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <system_error>
#include <thread>
#include <vector>

namespace atomo::test {
namespace {

// It is longer than the tests' timeout for a peer, so that such an error is reported as itself.
constexpr std::chrono::minutes kLongestWait(3);

/// How often each rank has come to one barrier.
using Arrivals = std::array<std::atomic<int>, Processes::kMaxSize>;

void arrive_and_wait(Arrivals& arrivals, int rank, int count) {
  const int round = ++arrivals.at(rank);
  const auto deadline = std::chrono::steady_clock::now() + kLongestWait;
  for (int peer = 0; peer < count; ++peer) {
    while (arrivals.at(peer) < round) {
      if (std::chrono::steady_clock::now() > deadline) {
        std::fprintf(stderr, "Rank %d waited for rank %d, which never came.\n", rank, peer);
        std::fflush(nullptr);
        _exit(1);
      }
      std::this_thread::sleep_for(std::chrono::microseconds(200));
    }
  }
}

int wait_for_children(std::vector<pid_t> children) {
  int first_failure = 0;
  while (!children.empty()) {
    int status = 0;
    const pid_t child = wait(&status);
    if (child < 0) throw std::system_error(errno, std::generic_category(), "wait");
    if (std::erase(children, child) == 0 || first_failure != 0 || status == 0) continue;
    if (WIFSIGNALED(status)) std::fprintf(stderr, "A rank died: %s\n", strsignal(WTERMSIG(status)));
    first_failure = WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
    for (const pid_t other : children) kill(other, SIGKILL);
  }
  return first_failure;
}

}  // namespace

struct Processes::Shared {
  Arrivals of_all;
  std::array<Arrivals, kMaxSize + 1> of_first;  ///< By the number of ranks that take part.
  std::array<bool, kMaxSize> conditions;
  std::array<std::byte, kMaxBroadcastBytes> bytes;
};

int Processes::run(int size, const std::function<int(Processes&)>& body) {
  if (size < 1 || size > kMaxSize) throw std::out_of_range("the size must be from 1 to kMaxSize");
  void* memory =
      mmap(nullptr, sizeof(Shared), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::system_error(errno, std::generic_category(), "mmap");
  Shared& shared = *new (memory) Shared();

  const auto be_rank = [&](int rank) noexcept {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    Processes processes(shared, rank, size);
    const int status = body(processes);
    // The first failure to exit gets the others killed, so all finish printing before any exits.
    std::fflush(nullptr);
    processes.barrier();
    _exit(status);
  };
  std::fflush(nullptr);  // Each child would print what is buffered again.
  std::vector<pid_t> children;
  for (int rank = 0; rank < size; ++rank) {
    const pid_t child = fork();
    if (child < 0) throw std::system_error(errno, std::generic_category(), "fork");
    if (child == 0) be_rank(rank);
    children.push_back(child);
  }
  const int status = wait_for_children(std::move(children));
  munmap(memory, sizeof(Shared));
  return status;
}

void Processes::barrier() { arrive_and_wait(shared_.of_all, rank_, size_); }

void Processes::barrier_of_first(int count) {
  arrive_and_wait(shared_.of_first.at(count), rank_, count);
}

void Processes::broadcast(std::span<std::byte> bytes) {
  if (bytes.size() > kMaxBroadcastBytes) throw std::length_error("a broadcast is too long");
  if (rank_ == 0) std::ranges::copy(bytes, shared_.bytes.begin());
  barrier();
  std::copy_n(shared_.bytes.begin(), bytes.size(), bytes.begin());
  barrier();
}

bool Processes::any(bool condition) {
  shared_.conditions.at(rank_) = condition;
  barrier();
  const bool holds = std::ranges::count(shared_.conditions, true) > 0;
  barrier();
  return holds;
}

}  // namespace atomo::test
