// Error feedback keeps this state for each piece, in the engine's memory.
//
// The residual has a settled and a pending copy. A step works on the pending copy, which replaces
// the settled one only if the whole step stayed finite. So an overflow in any bucket is undone in
// all buckets.
#pragma once

#include "atomo/tensor.h"
#include "core/portable.h"

namespace atomo {

enum class FeedbackPhase : uint32_t {
  kSettled,   ///< The pending copy holds nothing.
  kPending,   ///< The pending copy's step has not ended.
  kAccepted,  ///< The pending copy replaces the settled one at the next use.
};

struct FeedbackStatus {
  uint64_t non_zero = 0;  ///< This is set once the open step's gradient has shown a non-zero entry.
  float scale = 1;        ///< Both copies are multiplied by this loss scale.
  FeedbackPhase phase = FeedbackPhase::kSettled;
  uint64_t releases = 0;  ///< A GPU sets this if `ResidualOps::release` applies in the open step.
};

/// Every pointer is null for a piece without feedback.
struct FeedbackState {
  std::byte* settled = nullptr;  ///< The residual's dtype is residual_type of the gradient's.
  std::byte* pending = nullptr;
  float* settled_warm = nullptr;  ///< A coder's warm start is all zero before the first step.
  float* warm = nullptr;          ///< An encoder reads and overwrites this pending copy.
  FeedbackStatus* status = nullptr;
  double safe_magnitude = 0;  ///< If this is not zero, see `must_clip`.
};

ATOMO_HD constexpr DType residual_type(DType gradient) {
  return gradient == DType::kFloat64 ? DType::kFloat64 : DType::kFloat32;
}

/// A loss scale that has run down to zero, or up to inf, must not spoil a residual.
ATOMO_HD inline float usable_scale(float scale, float fallback) {
  return scale > 0 && scale <= 0x1.fffffep127F ? scale : fallback;
}

/// Accepts or drops a pending step. GradScaler lowers its scale after a step that it skipped, and
/// under FSDP that is the only sign of an overflow in another rank's shard.
ATOMO_HD inline FeedbackStatus after_step(FeedbackStatus status, bool overflow, float scale) {
  if (status.phase != FeedbackPhase::kPending) return status;
  return {0, status.scale,
          overflow || scale < status.scale ? FeedbackPhase::kSettled : FeedbackPhase::kAccepted};
}

/// A sum is not clamped, so residuals alone can overflow it. As that step is undone, they would
/// overflow every later one too. So they are clipped, unless a falling loss scale shrinks them.
ATOMO_HD inline bool must_clip(FeedbackStatus status, bool overflow, float scale) {
  return status.phase == FeedbackPhase::kPending && overflow && !(scale < status.scale);
}

/// Returns a magnitude at which the ranks' residuals, and their coding errors, fit in a sum.
constexpr double safe_in_a_sum(DType dtype, int ranks) {
  const double range = dtype == DType::kFloat16   ? 0x1p15
                       : dtype == DType::kFloat64 ? 0x1p1023
                                                  : 0x1p127;
  return range / 8 / ranks;
}

}  // namespace atomo
