// Reads and writes a Communicator's saved state, whose format docs/reference/cpp.md describes.
#pragma once

#include <span>
#include <vector>

#include "communicator/backend.h"
#include "communicator/task.h"

namespace atomo::detail {

/// Holds all of a communicator that a saved state replaces.
struct CallHistory {
  CallHistory(const Backend& backend, Method method, const CommunicatorOptions& options);

  /// Ends the step, and on a GPU waits for the stream.
  std::vector<std::byte> save();
  /// Only a history that has seen no call may load. If this throws, it must be discarded.
  void load(std::span<const std::byte> saved, const LoadOptions& options);

  Method first_method;  ///< The communicator was made with this.
  uint64_t seed;
  uint64_t default_seed;  ///< The seed 0 stands for this.
  ParameterTable table;
  Planner planner;
  Reducer reducer;
};

}  // namespace atomo::detail
