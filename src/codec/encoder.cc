#include "codec/encoder.h"

#include <algorithm>
#include <array>

namespace atomo {

uint64_t* FeedbackStep::overflow() {
  if (words_.size() == 0) {
    constexpr std::array<std::byte, 2 * sizeof(uint64_t)> kZeros = {};
    engine_.copy(words_.reserve(engine_, kZeros.size()), kZeros.data(), kZeros.size(),
                 Engine::Direction::kFromHost);
  }
  return reinterpret_cast<uint64_t*>(words_.data());
}

void FeedbackStep::end_step() {
  if (words_.size() == 0) return;
  for (const std::shared_ptr<ResidualOps>& residual_ops : open_)
    residual_ops->judge(overflow(), loss_scale_);
  open_.clear();
  engine_.copy(words_.data(), words_.data() + sizeof(uint64_t), sizeof(uint64_t),
               Engine::Direction::kWithin);
}

Reconstructor::Reconstructor(FeedbackStep& feedback_step, const std::vector<Piece>& pieces)
    : feedback_step_(feedback_step),
      residual_ops_(feedback_step.engine().prepare_residual_ops(pieces)) {
  std::vector<Piece> reconstructions = as_reconstruction(pieces);
  if (!reconstructions.empty())
    num_bytes_ = reconstructions.back().offset + reconstructions.back().dense_bytes();
  batch_ = feedback_step.engine().prepare(std::move(reconstructions));
}

const std::byte* Reconstructor::of(const std::byte* payload) {
  std::byte* room = feedback_step_.scratch(num_bytes_);
  batch_->decode({payload}, Combine::mean(1), room);
  return room;
}

Encoder::Encoder(FeedbackStep& feedback_step, const std::vector<Piece>& pieces, bool may_measure)
    : feedback_step_(feedback_step),
      batch_(feedback_step.engine().prepare(without_feedback(pieces))) {
  const bool lossy = std::any_of(pieces.begin(), pieces.end(), [](const Piece& piece) {
    return !std::holds_alternative<DenseLayout>(piece.layout);
  });
  if (!lossy) return;
  const bool feedback = pieces.front().has_feedback();
  if (feedback || may_measure) reconstructor_.emplace(feedback_step, pieces);
  if (!feedback) return;
  first_pending_ = pieces.front().feedback.pending;
  std::vector<Piece> pending = pieces;
  for (Piece& piece : pending) {
    piece.dtype = residual_type(piece.dtype);
    piece.offset = distance(first_pending_, piece.feedback.pending);
  }
  corrected_ = feedback_step.engine().prepare(std::move(pending));
}

std::span<const size_t> Encoder::encode(const std::byte* base, const RngContext& rng_context,
                                        std::byte* payload, bool measure) {
  if (corrected_) {
    reconstructor_->residual_ops()->load(base, feedback_step_.loss_scale());
    feedback_step_.include_in_step(reconstructor_->residual_ops());
  }
  const std::span<const size_t> sizes =
      corrected_ ? corrected_->encode(first_pending_, rng_context, payload)
                 : batch_->encode(base, rng_context, payload);
  if (!reconstructor_ || !(measure || corrected_)) return sizes;
  const std::byte* reconstruction = reconstructor_->of(payload);
  if (measure) reconstructor_->residual_ops()->compare(base, reconstruction);
  measured_ |= measure;
  if (corrected_)
    reconstructor_->residual_ops()->subtract(reconstruction, feedback_step_.overflow());
  return sizes;
}

std::span<const CodingError> Encoder::errors() const {
  return measured_ ? reconstructor_->residual_ops()->errors() : std::span<const CodingError>();
}

std::vector<Piece> without_feedback(std::vector<Piece> pieces) {
  for (Piece& piece : pieces) piece.feedback = {};
  return pieces;
}

}  // namespace atomo
