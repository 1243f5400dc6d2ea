#pragma once

#include <optional>
#include <string>

#include "core/engine.h"
#include "core/function_ref.h"
#include "perf/case.h"
#include "perf/options.h"

namespace atomo::perf {

/// Where this rank's tensors lie and how they travel: a GPU with NCCL, or the host with MPI or
/// sockets. The plain collective is the uncompressed one that `--baseline` times.
class Device {
 public:
  struct Facts {
    int number = 0;
    std::string address;
    std::string name;
    const char* transport = "";
    int nccl_version = 0;
    bool shared = false;  ///< Whether any GPU of the job serves more than one rank.
    /// The least GPU memory that any rank of the job has to itself.
    std::optional<int64_t> memory_bytes;
    int64_t setup_bytes = 0;  ///< The memory that making the communicators took.
  };

  virtual ~Device() = default;

  virtual Facts facts() const = 0;
  /// The memory in use: that of the whole GPU, or this process's resident memory on the host.
  virtual int64_t used_bytes() const = 0;
  /// This serves allocations, copies, events and the check. The communicator has its own engine.
  virtual Engine& engine() = 0;
  virtual Communicator& communicator() = 0;

  /// Throws InvalidArgument if there is no plain collective for this case.
  virtual void require_plain(const Case& /*line*/) const {}
  virtual void start_plain(const Case& line, const Tensor& input, const Tensor& output) = 0;
  virtual void synchronise() {}
  /// Runs an action that waits for other ranks. A device whose library may wait for ever ends the
  /// process at the timeout.
  virtual void run_with_timeout(const char* /*activity*/, FunctionRef<void()> action) { action(); }
};

inline Request start_collective(Communicator& communicator, const Case& line, const Tensor& input,
                                const Tensor& output) {
  if (line.collective == Collective::kAllGather) {
    return communicator.start_all_gather(input, output);
  }
  return line.collective == Collective::kAllReduce
             ? communicator.start_all_reduce(input, output, line.op)
             : communicator.start_reduce_scatter(input, output, line.op);
}

}  // namespace atomo::perf
