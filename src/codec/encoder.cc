#include "codec/encoder.h"

#include <algorithm>
#include <array>
#include <utility>

namespace atomo {
namespace {

constexpr size_t kMeasuredBytesAtATime = size_t{8} << 20;

}  // namespace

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
  // Every stream may have raised the flag, reads it in judging, and raises it in the next step.
  engine_.join_streams();
  for (const std::shared_ptr<ResidualOps>& ops : open_) ops->judge(overflow(), loss_scale_);
  open_.clear();
  engine_.join_streams();
  engine_.copy(words_.data(), words_.data() + sizeof(uint64_t), sizeof(uint64_t),
               Engine::Direction::kWithin);
  engine_.join_streams();
}

Reconstructor::Reconstructor(FeedbackStep& feedback_step, const std::vector<Piece>& pieces)
    : feedback_step_(feedback_step),
      residual_ops_(feedback_step.engine().prepare_residual_ops(pieces)),
      pieces_(pieces.size()) {
  std::vector<Piece> reconstructions = as_reconstruction(pieces);
  if (!reconstructions.empty())
    num_bytes_ = reconstructions.back().offset + reconstructions.back().dense_bytes();
  batch_ = feedback_step.engine().prepare(std::move(reconstructions));
}

const std::byte* Reconstructor::of(const std::byte* payload) {
  std::byte* room = feedback_step_.scratch().reserve(feedback_step_.engine(), num_bytes_);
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
  errors_.resize(pieces.size());
  if (!pieces.front().has_feedback()) {
    if (!may_measure) return;
    std::vector<Piece> run;
    size_t num_bytes = 0;
    for (const Piece& piece : pieces) {
      run.push_back(piece);
      num_bytes += piece.dense_bytes();
      if (num_bytes < kMeasuredBytesAtATime && &piece != &pieces.back()) continue;
      reconstructors_.emplace_back(feedback_step, std::exchange(run, {}));
      num_bytes = 0;
    }
    return;
  }
  reconstructors_.emplace_back(feedback_step, pieces);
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
  measure &= !reconstructors_.empty();
  measured_ |= measure;
  if (corrected_) return encode_with_feedback(base, rng_context, payload, measure);
  const std::span<const size_t> sizes = batch_->encode(base, rng_context, payload);
  if (!measure) return sizes;
  auto next = sizes.begin();
  for (Reconstructor& run : reconstructors_) {
    run.residual_ops()->compare(base, run.of(payload));
    for (size_t i = 0; i < run.pieces(); ++i) payload += *next++;
  }
  give_up_scratch();
  return sizes;
}

std::span<const size_t> Encoder::encode_with_feedback(const std::byte* base,
                                                      const RngContext& rng_context,
                                                      std::byte* payload, bool measure) {
  Reconstructor& reconstructor = reconstructors_.front();
  const std::shared_ptr<ResidualOps>& ops = reconstructor.residual_ops();
  ops->load(base, feedback_step_.loss_scale());
  feedback_step_.include_in_step(ops);
  const auto sizes = corrected_->encode(first_pending_, rng_context, payload);
  if (corrected_->can_subtract() && !measure) {
    corrected_->subtract(payload, first_pending_, feedback_step_.overflow());
  } else {
    const std::byte* decoded = reconstructor.of(payload);
    if (measure) ops->compare(base, decoded);
    ops->subtract(decoded, feedback_step_.overflow());
    if (corrected_->can_subtract()) give_up_scratch();
  }
  ops->restore_waiting();
  return sizes;
}

// Few steps are measured, and a GPU's memory is scarce.
void Encoder::give_up_scratch() {
  if (feedback_step_.engine().queues_work()) feedback_step_.scratch() = {};
}

std::span<const CodingError> Encoder::errors() {
  if (!measured_) return {};
  auto next = errors_.begin();
  for (const Reconstructor& run : reconstructors_) {
    next = std::ranges::copy(run.residual_ops()->errors(), next).out;
  }
  return errors_;
}

std::vector<Piece> without_feedback(std::vector<Piece> pieces) {
  for (Piece& piece : pieces) piece.feedback = {};
  return pieces;
}

}  // namespace atomo
