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

/// Any of the functions may be empty.
struct Backend {
  std::shared_ptr<Engine> engine;
  std::shared_ptr<Transport> transport;
  /// The seed 0 stands for this, so that the parts of a job draw different random words.
  uint64_t default_seed = 0;
  /// A thread of ours may use the transport while the caller's threads go on.
  bool may_use_thread = false;
  /// The link may still touch memory that the transport has abandoned, so that is never freed.
  bool strands_memory = false;
  /// This is set where work may still be queued when the reducer returns.
  std::function<std::unique_ptr<Fence>()> make_fence;
  /// Throws InvalidArgument for memory that the engine cannot reach, by the name given.
  std::function<void(const Tensor&, const char*)> check_memory;
  /// Throws InvalidArgument if the caller's stream cannot take a call now.
  std::function<void()> check_stream;
  /// Returns whether the transport has failed on its own, between calls.
  std::function<bool()> failed;
};

}  // namespace atomo::detail
