#include "codec/residual.h"

#include <algorithm>

namespace atomo {
namespace {

using Direction = Engine::Direction;

// The padding keeps each warm start on a 16-byte boundary.
size_t room_for_warm(const Piece& piece) { return round_up<size_t>(piece.warm_floats(), 4); }

}  // namespace

Residual::Residual(Engine& engine, std::span<const Piece> pieces)
    : engine_(engine), dtype_(residual_type(pieces.front().dtype)), pieces_(pieces.size()) {
  for (const Piece& piece : pieces) {
    value_bytes_ += piece.entries * size_of(dtype_);
    warm_floats_ += room_for_warm(piece);
  }
  memory_ = engine.allocate(2 * copy_bytes() + pieces_ * sizeof(FeedbackStatus));
  fill(values(true), {}, value_bytes_);  // No step writes the pieces that other ranks code.
  restore({});
}

std::byte* Residual::values(bool pending) const {
  return memory_.get() + (pending ? copy_bytes() : 0);
}

void Residual::attach(std::span<Piece> pieces) const {
  auto* status = reinterpret_cast<FeedbackStatus*>(statuses());
  size_t warm_used = 0;
  for (Piece& piece : pieces) {
    const size_t offset = piece.offset / size_of(piece.dtype) * size_of(dtype_);
    piece.feedback = {values(false) + offset, values(true) + offset,
                      reinterpret_cast<float*>(warm(false)) + warm_used,
                      reinterpret_cast<float*>(warm(true)) + warm_used, status++};
    warm_used += room_for_warm(piece);
  }
}

SavedResidual Residual::save(size_t coded_piece) const {
  // The pieces that a rank codes take the same steps, so they share one phase and scale.
  FeedbackStatus status;
  engine_.copy(reinterpret_cast<std::byte*>(&status), statuses() + coded_piece * sizeof(status),
               sizeof(status), Direction::kToHost);
  const bool pending = status.phase == FeedbackPhase::kAccepted;
  SavedResidual saved = {dtype_, std::vector<std::byte>(value_bytes_),
                         std::vector<float>(warm_floats_), status.scale};
  engine_.copy(saved.values.data(), values(pending), value_bytes_, Direction::kToHost);
  engine_.copy(reinterpret_cast<std::byte*>(saved.warm.data()), warm(pending),
               warm_floats_ * sizeof(float), Direction::kToHost);
  return saved;
}

void Residual::fill(std::byte* to, std::span<const std::byte> from, size_t num_bytes) {
  if (from.size() == num_bytes) {
    return engine_.copy(to, from.data(), num_bytes, Direction::kFromHost);
  }
  const std::vector<std::byte> zeros(std::min(num_bytes, size_t{1} << 22));
  for (size_t done = 0; done < num_bytes; done += zeros.size()) {
    engine_.copy(to + done, zeros.data(), std::min(zeros.size(), num_bytes - done),
                 Direction::kFromHost);
  }
}

void Residual::restore(const SavedResidual& saved) {
  fill(values(false), saved.dtype == dtype_ ? saved.values : std::span<const std::byte>(),
       value_bytes_);
  for (const bool pending : {false, true}) {
    fill(warm(pending), std::as_bytes(std::span(saved.warm)), warm_floats_ * sizeof(float));
  }
  const std::vector fresh(pieces_, FeedbackStatus{.scale = usable_scale(saved.loss_scale, 1)});
  fill(statuses(), std::as_bytes(std::span(fresh)), pieces_ * sizeof(FeedbackStatus));
}

}  // namespace atomo
