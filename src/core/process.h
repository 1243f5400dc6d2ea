// A forked child has a copy of its parent's objects, but none of their threads, and it shares their
// sockets. It must neither use nor destroy them.
#pragma once

#include <unistd.h>

#include <atomic>
#include <memory>

#include "core/text.h"

namespace atomo {

/// This remembers the process that constructed it.
class OwnerProcess {
 public:
  bool is_this_process() const { return process_ == getpid(); }

  /// `what` names the object, as in "this communicator".
  void require_this_process(const char* what) const {
    if (is_this_process()) return;
    refuse(what, " belongs to process ", process_, ", and cannot be used in its forked child ",
           getpid(), "; a child is not a rank");
  }

 private:
  pid_t process_ = getpid();
};

/// Returns one `T` for each process, which is never destroyed. A forked child starts with a new
/// one.
template <class T>
T& of_this_process() {
  struct Owned {
    Owned* parents;  // A leak checker can reach the parent's object through this.
    OwnerProcess owner = {};
    T value = {};
  };
  static std::atomic<Owned*> current = nullptr;
  Owned* seen = current;
  if (seen != nullptr && seen->owner.is_this_process()) return seen->value;
  std::unique_ptr<Owned> made(new Owned{seen});
  return (current.compare_exchange_strong(seen, made.get()) ? made.release() : seen)->value;
}

/// Gives up an object without destroying it.
template <class T>
void disown(std::unique_ptr<T>& object) {
  [[maybe_unused]] const T* kept = object.release();
}

}  // namespace atomo
