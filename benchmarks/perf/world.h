// All processes of a job. They meet through MPI or through sockets, apart from the timed traffic.
#pragma once

#include <cstring>
#include <memory>
#include <string>
#include <vector>

#include "core/function_ref.h"
#include "perf/device.h"
#include "perf/launch.h"

namespace atomo::perf {

/// The ranks that run one collective together. Without NCCL_TESTS_SPLIT, that is all of them.
struct Group {
  int colour = 0;
  int rank = 0;              ///< This process's place among the members.
  std::vector<int> members;  ///< Their ranks in the world, in ascending order.

  int size() const { return static_cast<int>(members.size()); }
};

/// All ranks make the same calls in the same order, but for those that are const.
class World {
 public:
  virtual ~World() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;
  /// The rank among those on this host.
  virtual int local_rank() const = 0;
  /// A rank that is known to have left. Any thread may ask, and this never blocks.
  virtual std::optional<int> lost_rank() const { return std::nullopt; }
  /// Ends this process at once, and through it the job. No destructor waits for a peer.
  [[noreturn]] virtual void abort(int status) const = 0;

  virtual void barrier() = 0;
  /// Returns every rank's bytes, whose lengths may differ.
  virtual std::vector<std::string> all_gather_bytes(const std::string& own) = 0;
  /// Makes a device whose tensors lie in host memory and travel as this world's own messages do.
  virtual std::unique_ptr<Device> make_host_device(const Options& options, const Group& group) = 0;

  template <class T>
  std::vector<std::vector<T>> all_gather_lists(const std::vector<T>& own) {
    static_assert(std::is_trivially_copyable_v<T>);
    const auto* first = reinterpret_cast<const char*>(own.data());
    std::vector<std::vector<T>> lists;
    for (const std::string& bytes : all_gather_bytes({first, first + own.size() * sizeof(T)})) {
      std::vector<T>& list = lists.emplace_back(bytes.size() / sizeof(T));
      bytes.copy(reinterpret_cast<char*>(list.data()), bytes.size());
    }
    return lists;
  }

  template <class T>
  std::vector<T> all_gather(const T& own) {
    std::vector<T> all;
    for (const std::vector<T>& list : all_gather_lists(std::vector<T>(1, own))) {
      all.push_back(list.at(0));
    }
    return all;
  }

  template <class T>
  T sum(T own) {
    T total = 0;
    for (const T value : all_gather(own)) total += value;
    return total;
  }

  Group split(int colour);
  /// Runs a step that involves no other rank. If it throws on any rank, this throws on all of them.
  void fail_together(FunctionRef<void()> step);
};

std::string host_name();

/// This is defined only in a build with MPI.
std::unique_ptr<World> join_over_mpi(const Launch& launch);
std::unique_ptr<World> join_over_sockets(const Launch& launch, const Options& options);
/// All ranks call this together. It is defined only in a build with NCCL.
std::unique_ptr<Device> make_cuda_device(const Options& options, World& world, const Group& group);

}  // namespace atomo::perf
