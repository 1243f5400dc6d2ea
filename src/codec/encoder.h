#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "core/engine.h"

namespace atomo {

/// Holds what the encoders of one model share: the open step's overflow flag, and scratch memory
/// for decoding this rank's own payloads.
class FeedbackStep {
 public:
  /// `loss_scale` is null, or a number in the engine's memory by which gradients arrive multiplied.
  explicit FeedbackStep(Engine& engine, const float* loss_scale = nullptr)
      : engine_(engine), loss_scale_(loss_scale) {}

  Engine& engine() const { return engine_; }
  const float* loss_scale() const { return loss_scale_; }
  /// Returns the scratch memory of the stream in use.
  Buffer& scratch() { return scratch_[engine_.stream_in_use()]; }
  uint64_t* overflow();

  void include_in_step(std::shared_ptr<ResidualOps> ops) { open_.push_back(std::move(ops)); }
  /// Keeps what the step did to every residual, or undoes it all after an overflow.
  void end_step();

 private:
  Engine& engine_;
  const float* loss_scale_;
  std::array<Buffer, Engine::kMostStreams> scratch_;
  Buffer words_;  ///< Holds the overflow flag, and a zero to clear it with.
  std::vector<std::shared_ptr<ResidualOps>> open_;
};

/// Decodes this rank's own payload, to compare it with what was coded.
class Reconstructor {
 public:
  Reconstructor(FeedbackStep& feedback_step, const std::vector<Piece>& pieces);

  /// The result lies in the scratch memory, and is valid until the next use of that.
  const std::byte* of(const std::byte* payload);
  const std::shared_ptr<ResidualOps>& residual_ops() const { return residual_ops_; }
  size_t pieces() const { return pieces_; }

 private:
  FeedbackStep& feedback_step_;
  std::shared_ptr<ResidualOps> residual_ops_;
  std::unique_ptr<Batch> batch_;
  size_t pieces_;
  size_t num_bytes_ = 0;
};

/// Encodes a batch with error feedback if its pieces have it, which all or none do.
class Encoder {
 public:
  Encoder(FeedbackStep& feedback_step, const std::vector<Piece>& pieces, bool may_measure);

  /// Returns the plain batch, which applies no feedback.
  Batch& batch() const { return *batch_; }
  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload, bool measure = false);
  /// Returns each piece's error when it was last measured, or nothing if all are exact.
  std::span<const CodingError> errors();

 private:
  std::span<const size_t> encode_with_feedback(const std::byte* base, const RngContext& rng_context,
                                               std::byte* payload, bool measure);
  void give_up_scratch();

  FeedbackStep& feedback_step_;
  std::unique_ptr<Batch> batch_;
  /// These cover the pieces in order. With feedback there is one, and measuring alone takes the
  /// pieces a few at a time, so that it needs little scratch memory.
  std::vector<Reconstructor> reconstructors_;
  /// This encodes gradient plus residual, which lie at offsets from `first_pending_`.
  std::unique_ptr<Batch> corrected_;
  std::byte* first_pending_ = nullptr;
  bool measured_ = false;
  std::vector<CodingError> errors_;
};

/// Returns the same pieces without their residuals.
std::vector<Piece> without_feedback(std::vector<Piece> pieces);

}  // namespace atomo
