// Where a collective comes from, and how that reaches the callbacks on its future.
//
// A callback runs on the caller's thread if the work has ended by then, and otherwise on another.
// The backend must treat what it starts alike in both cases, or the ranks would choose differently.
#pragma once

#include <ATen/core/ivalue.h>

#include <functional>

namespace atomo::adapter {

enum class Origin : uint8_t { kUnknown, kGradient, kNoGradient };

/// Judges the present call by its stack. Its argument is the answer if the stack says nothing.
using OriginFinder = std::function<Origin(Origin)>;

Origin origin_of_call(const OriginFinder& find);

/// What a thread knows about the collectives that it starts.
struct CallContext {
  static CallContext current(const OriginFinder& find);
  /// Completes `to` as `from` has completed, and runs its callbacks in this context.
  void relay(c10::ivalue::Future& from, c10::ivalue::Future& to) const;

  bool exact = false;
  Origin origin = Origin::kUnknown;
};

}  // namespace atomo::adapter
