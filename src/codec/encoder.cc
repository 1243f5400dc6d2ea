#include "codec/encoder.h"

#include <algorithm>
#include <array>

namespace atomo {

uint64_t* Monitor::overflow() {
  if (words_.size() == 0) {
    constexpr std::array<std::byte, 2 * sizeof(uint64_t)> kZeros = {};
    engine_.copy(words_.reserve(engine_, kZeros.size()), kZeros.data(), kZeros.size(),
                 Engine::Direction::kFromHost);
  }
  return reinterpret_cast<uint64_t*>(words_.data());
}

void Monitor::end_step() {
  if (words_.size() == 0) return;
  for (const std::shared_ptr<Audit>& audit : open_) audit->judge(overflow(), loss_scale_);
  open_.clear();
  engine_.copy(words_.data(), words_.data() + sizeof(uint64_t), sizeof(uint64_t),
               Engine::Direction::kWithin);
}

Echo::Echo(Monitor& monitor, const std::vector<Piece>& pieces)
    : monitor_(monitor), audit_(monitor.engine().prepare_audit(pieces)) {
  std::vector<Piece> echoes = as_echo(pieces);
  if (!echoes.empty()) num_bytes_ = echoes.back().offset + echoes.back().dense_bytes();
  batch_ = monitor.engine().prepare(std::move(echoes));
}

const std::byte* Echo::of(const std::byte* payload) {
  std::byte* room = monitor_.room_for_echo(num_bytes_);
  batch_->decode({payload}, Combine::mean(1), room);
  return room;
}

Encoder::Encoder(Monitor& monitor, const std::vector<Piece>& pieces, bool may_measure)
    : monitor_(monitor), batch_(monitor.engine().prepare(without_feedback(pieces))) {
  const bool lossy = std::any_of(pieces.begin(), pieces.end(), [](const Piece& piece) {
    return !std::holds_alternative<DenseLayout>(piece.layout);
  });
  if (!lossy) return;
  const bool feedback = pieces.front().has_feedback();
  if (feedback || may_measure) echo_.emplace(monitor, pieces);
  if (!feedback) return;
  first_pending_ = pieces.front().kept.pending;
  std::vector<Piece> pending = pieces;
  for (Piece& piece : pending) {
    piece.dtype = residual_type(piece.dtype);
    piece.offset = distance(first_pending_, piece.kept.pending);
  }
  corrected_ = monitor.engine().prepare(std::move(pending));
}

std::span<const size_t> Encoder::encode(const std::byte* base, const Throw& roll,
                                        std::byte* payload, bool measure) {
  if (corrected_) {
    echo_->audit()->load(base, monitor_.loss_scale());
    monitor_.include_in_step(echo_->audit());
  }
  const std::span<const size_t> sizes = corrected_
                                            ? corrected_->encode(first_pending_, roll, payload)
                                            : batch_->encode(base, roll, payload);
  if (!echo_ || !(measure || corrected_)) return sizes;
  const std::byte* echo = echo_->of(payload);
  if (measure) echo_->audit()->compare(base, echo);
  measured_ |= measure;
  if (corrected_) echo_->audit()->subtract(echo, monitor_.overflow());
  return sizes;
}

std::span<const CodingError> Encoder::errors() const {
  return measured_ ? echo_->audit()->errors() : std::span<const CodingError>();
}

std::vector<Piece> without_feedback(std::vector<Piece> pieces) {
  for (Piece& piece : pieces) piece.kept = {};
  return pieces;
}

}  // namespace atomo
