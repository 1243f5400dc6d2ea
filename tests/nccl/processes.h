// Ranks as processes that a test program starts itself. Threads could not share a GPU under NCCL.
#pragma once

#include <cstddef>
#include <functional>
#include <span>

namespace atomo::test {

/// One process's view of all. A wait that lasts for minutes ends the process, and so the others.
class Processes {
 public:
  static constexpr int kMaxSize = 4;
  static constexpr size_t kMaxBroadcastBytes = 256;

  /// Forks `size` processes, so the caller must have neither threads nor CUDA. Each runs `body`,
  /// whose result is its exit status. Returns 0, or the status of the first that ends with another
  /// (128 plus the number of a signal). No process outlives the call, or the caller.
  static int run(int size, const std::function<int(Processes&)>& body);

  int rank() const { return rank_; }
  int size() const { return size_; }

  /// Only the first `count` ranks call this.
  void barrier_of_first(int count);

  // All ranks call these.

  /// Gives every rank the bytes of rank 0.
  void broadcast(std::span<std::byte> bytes);
  /// Whether the condition holds on any rank.
  bool any(bool condition);

 private:
  struct Shared;

  Processes(Shared& shared, int rank, int size) : shared_(shared), rank_(rank), size_(size) {}
  void barrier();

  Shared& shared_;
  int rank_;
  int size_;
};

}  // namespace atomo::test
