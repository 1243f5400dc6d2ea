#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "core/engine.h"

namespace atomo {

/// What the encoders of one model share: room for a reconstruction, and the fate of the open step.
class FeedbackStep {
 public:
  /// `loss_scale` is null, or a number in the engine's memory by which gradients arrive multiplied.
  explicit FeedbackStep(Engine& engine, const float* loss_scale = nullptr)
      : engine_(engine), loss_scale_(loss_scale) {}

  Engine& engine() const { return engine_; }
  const float* loss_scale() const { return loss_scale_; }
  std::byte* scratch(size_t num_bytes) { return scratch_.reserve(engine_, num_bytes); }
  uint64_t* overflow();

  void include_in_step(std::shared_ptr<ResidualOps> residual_ops) {
    open_.push_back(std::move(residual_ops));
  }
  /// Keeps what the step did to every residual, or undoes it all after an overflow.
  void end_step();

 private:
  Engine& engine_;
  const float* loss_scale_;
  Buffer scratch_;
  Buffer words_;  ///< The overflow flag, and a zero to clear it with.
  std::vector<std::shared_ptr<ResidualOps>> open_;
};

/// Decodes a rank's own payload, for a residual pass of its pieces.
class Reconstructor {
 public:
  Reconstructor(FeedbackStep& feedback_step, const std::vector<Piece>& pieces);

  /// The result is valid until the feedback step's next reconstruction.
  const std::byte* of(const std::byte* payload);
  const std::shared_ptr<ResidualOps>& residual_ops() const { return residual_ops_; }

 private:
  FeedbackStep& feedback_step_;
  std::shared_ptr<ResidualOps> residual_ops_;
  std::unique_ptr<Batch> batch_;
  size_t num_bytes_ = 0;
};

/// A batch as a sender uses it: with error feedback if its pieces have it, which all or none do.
class Encoder {
 public:
  Encoder(FeedbackStep& feedback_step, const std::vector<Piece>& pieces, bool may_measure);

  /// Knows nothing of feedback.
  Batch& batch() const { return *batch_; }
  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload, bool measure = false);
  /// Of each piece, when it was last measured. None if all are exact.
  std::span<const CodingError> errors() const;

 private:
  FeedbackStep& feedback_step_;
  std::unique_ptr<Batch> batch_;
  std::optional<Reconstructor> reconstructor_;
  /// Over the pending copies, from `first_pending_`.
  std::unique_ptr<Batch> corrected_;
  const std::byte* first_pending_ = nullptr;
  bool measured_ = false;
};

/// The same pieces, with nothing kept.
std::vector<Piece> without_feedback(std::vector<Piece> pieces);

}  // namespace atomo
