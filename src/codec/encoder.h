#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "core/engine.h"

namespace atomo {

/// What the encoders of one model share: room for an echo, and the fate of the open step.
class Monitor {
 public:
  /// `loss_scale` is null, or a number in the engine's memory by which gradients arrive multiplied.
  explicit Monitor(Engine& engine, const float* loss_scale = nullptr)
      : engine_(engine), loss_scale_(loss_scale) {}

  Engine& engine() const { return engine_; }
  const float* loss_scale() const { return loss_scale_; }
  std::byte* room_for_echo(size_t num_bytes) { return echo_.reserve(engine_, num_bytes); }
  uint64_t* overflow();

  void include_in_step(std::shared_ptr<Audit> audit) { open_.push_back(std::move(audit)); }
  /// Keeps what the step did to every residual, or undoes it all after an overflow.
  void end_step();

 private:
  Engine& engine_;
  const float* loss_scale_;
  Buffer echo_;
  Buffer words_;  ///< The overflow flag, and a zero to clear it with.
  std::vector<std::shared_ptr<Audit>> open_;
};

/// Decodes a rank's own payload, for an audit of its pieces.
class Echo {
 public:
  Echo(Monitor& monitor, const std::vector<Piece>& pieces);

  /// The result is valid until the monitor's next echo.
  const std::byte* of(const std::byte* payload);
  const std::shared_ptr<Audit>& audit() const { return audit_; }

 private:
  Monitor& monitor_;
  std::shared_ptr<Audit> audit_;
  std::unique_ptr<Batch> batch_;
  size_t num_bytes_ = 0;
};

/// A batch as a sender uses it: with error feedback if its pieces have it, which all or none do.
class Encoder {
 public:
  Encoder(Monitor& monitor, const std::vector<Piece>& pieces, bool may_measure);

  /// Knows nothing of feedback.
  Batch& batch() const { return *batch_; }
  std::span<const size_t> encode(const std::byte* base, const Throw& roll, std::byte* payload,
                                 bool measure = false);
  /// Of each piece, when it was last measured. None if all are exact.
  std::span<const CodingError> errors() const;

 private:
  Monitor& monitor_;
  std::unique_ptr<Batch> batch_;
  std::optional<Echo> echo_;
  /// Over the pending copies, from `first_pending_`.
  std::unique_ptr<Batch> corrected_;
  const std::byte* first_pending_ = nullptr;
  bool measured_ = false;
};

/// The same pieces, with nothing kept.
std::vector<Piece> without_feedback(std::vector<Piece> pieces);

}  // namespace atomo
