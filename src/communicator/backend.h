// What the Communicator needs to know of MPI or NCCL, beyond an engine and a transport.
#pragma once

#include <functional>
#include <memory>

#include "core/engine.h"
#include "transport/transport.h"

namespace atomo::detail {

/// A point in a device's queue of work.
class Fence {
 public:
  virtual ~Fence() = default;

  /// Moves it behind all that has been queued.
  virtual void place() = 0;
  /// Throws CommunicationError if that work has failed, as it does by the timeout at the latest.
  virtual bool passed() = 0;
};

struct Backend {
  std::shared_ptr<Engine> engine;
  std::shared_ptr<Transport> transport;
  /// Whether a thread of ours may use the transport while the caller's go on.
  bool may_use_thread = false;
  /// Whether memory that the transport has abandoned may still be touched.
  bool strands_memory = false;
  /// Empty where work is done by the time the reducer returns.
  std::function<std::unique_ptr<Fence>()> make_fence;
  /// Throws InvalidArgument for memory that the engine cannot reach, by the name given. May be
  /// empty.
  std::function<void(const Tensor&, const char*)> check_memory;
  /// Whether the transport has failed on its own, between calls. May be empty.
  std::function<bool()> failed;
};

}  // namespace atomo::detail
