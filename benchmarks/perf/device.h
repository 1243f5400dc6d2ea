#pragma once

#include <memory>
#include <string>

#include "core/engine.h"
#include "perf/case.h"
#include "perf/options.h"

namespace atomo::perf {

/// Where this rank's tensors lie. The build links one kind: the CPU with MPI, or a GPU with NCCL.
class Device {
 public:
  struct Facts {
    int number = 0;
    std::string address;
    std::string name;
    int nccl_version = 0;
  };

  virtual ~Device() = default;

  virtual Facts facts() const = 0;
  /// For memory, copies and the check. It is not the communicator's.
  virtual Engine& engine() = 0;
  virtual Communicator& communicator() = 0;

  /// Throws InvalidArgument if there is no plain collective for this case.
  virtual void require_plain(const Case& line) const = 0;
  virtual void start_plain(const Case& line, const std::byte* input, std::byte* output) = 0;
  virtual void synchronise() = 0;
};

/// All ranks call this together.
std::unique_ptr<Device> make_device(const Options& options);

}  // namespace atomo::perf
