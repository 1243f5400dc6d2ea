// What error feedback keeps for one piece, in the engine's memory, for host and device code alike.
//
// There are two copies. A step works on the pending one, and only once the whole step is known to
// count does the next one take that over. So an overflow in any bucket is undone in all of them.
#pragma once

#include "atomo/tensor.h"
#include "core/portable.h"

namespace atomo {

enum class Phase : uint32_t {
  kSettled,   ///< The pending copy holds nothing.
  kPending,   ///< Its step is still open.
  kAccepted,  ///< It replaces the settled copy at the next use.
};

struct FeedbackStatus {
  uint64_t live = 0;  ///< Not zero once the open step's gradient has shown an entry that is not.
  float scale = 1;    ///< The loss scale that both copies carry.
  Phase phase = Phase::kSettled;
};

/// All null for a piece without feedback.
struct FeedbackState {
  std::byte* settled = nullptr;  ///< The residual, in residual_type.
  std::byte* pending = nullptr;
  float* settled_warm = nullptr;  ///< The coder's warm start, which is all zero at first.
  float* warm = nullptr;          ///< The pending copy, which an encoder reads and overwrites.
  FeedbackStatus* status = nullptr;
};

ATOMO_HD constexpr DType residual_type(DType gradient) {
  return gradient == DType::kFloat64 ? DType::kFloat64 : DType::kFloat32;
}

/// A scaler that has run down to zero, or up to inf, must not spoil a residual.
ATOMO_HD inline float usable_scale(float scale, float fallback) {
  return scale > 0 && scale <= 0x1.fffffep127F ? scale : fallback;
}

/// A scaler lowers its scale after a step that it skipped, which under FSDP is the only sign of an
/// overflow in another rank's shard.
ATOMO_HD inline FeedbackStatus judged(FeedbackStatus status, bool overflow, float scale) {
  if (status.phase != Phase::kPending) return status;
  return {0, status.scale, overflow || scale < status.scale ? Phase::kSettled : Phase::kAccepted};
}

}  // namespace atomo
