#include <algorithm>

#include "codec/coder.h"
#include "codec/cuda/device_batch.h"
#include "kernels/cpu/target.h"

namespace atomo::cuda {
namespace {

using Direction = Engine::Direction;

class HostBatch final : public Batch {
 public:
  HostBatch(Engine& engine, ThreadPool& pool, std::vector<Piece> pieces)
      : engine_(engine), pool_(pool), pieces_(std::move(pieces)), sizes_(pieces_.size()) {
    cpu::apply_vector_target_setting();
    std::vector<Piece> on_device;
    for (Piece piece : pieces_) {
      if (runs_on_device(piece)) {
        on_device.push_back(piece);
        coders_.emplace_back();
        capacity_ += piece.planned_bytes();
        continue;
      }
      if (piece.feedback.warm != nullptr) {
        piece.feedback.warm = warm_starts_.emplace_back(piece.warm_floats()).data();
      }
      capacity_ += coders_.emplace_back(make_coder(piece))->capacity();
    }
    device_ = engine.prepare(std::move(on_device));
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload) override {
    std::byte* staged = staging_.reserve(engine_, device_->capacity());
    device_->encode(base, rng_context, staged);
    for (size_t i = 0; i < pieces_.size(); payload += sizes_[i++]) {
      const Piece& piece = pieces_[i];
      if (!coders_[i]) {
        sizes_[i] = piece.planned_bytes();
        engine_.copy(payload, staged, sizes_[i], Direction::kWithin);
        staged += sizes_[i];
        continue;
      }
      const Arena::Frame frame(pool_.arena());
      auto* entries = pool_.arena().take<std::byte>(piece.dense_bytes());
      auto* coded = pool_.arena().take<std::byte>(coders_[i]->capacity());
      engine_.copy(entries, base + piece.offset, piece.dense_bytes(), Direction::kToHost);
      const PieceRng rng = make_piece_rng(rng_context.seed, rng_context.rank, piece.parameter,
                                          piece.first_step + rng_context.steps_taken, piece.index);
      auto* warm = reinterpret_cast<std::byte*>(piece.feedback.warm);
      auto* host_warm = reinterpret_cast<std::byte*>(coders_[i]->piece().feedback.warm);
      const size_t warm_bytes = warm == nullptr ? 0 : piece.warm_floats() * sizeof(float);
      engine_.copy(host_warm, warm, warm_bytes, Direction::kToHost);
      sizes_[i] = coders_[i]->encode(entries, rng, coded, pool_);
      engine_.copy(warm, host_warm, warm_bytes, Direction::kFromHost);
      engine_.copy(payload, coded, sizes_[i], Direction::kFromHost);
    }
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    const size_t stride = device_->capacity();
    std::byte* staged = staging_.reserve(engine_, stride * payloads.count);
    cursors_.resize(payloads.count);
    for (int rank = 0; rank < payloads.count; ++rank) {
      cursors_[rank] = payloads.first + rank * payloads.stride;
    }
    for (size_t i = 0; i < pieces_.size(); ++i) {
      if (coders_[i]) {
        decode_on_host(*coders_[i], combine, base);
        continue;
      }
      const size_t size = pieces_[i].planned_bytes();
      for (int rank = 0; rank < payloads.count; ++rank) {
        engine_.copy(staged + rank * stride, cursors_[rank], size, Direction::kWithin);
        cursors_[rank] += size;
      }
      staged += size;
    }
    device_->decode({staging_.data(), payloads.count, stride}, combine, base);
  }

 private:
  // A payload's head is fetched first, since nothing past its end may be read.
  void decode_on_host(const Coder& coder, const Combine& combine, std::byte* base) {
    Arena& arena = pool_.arena();
    const Arena::Frame frame(arena);
    const std::span fetched(arena.take<const std::byte*>(std::ssize(cursors_)), cursors_.size());
    auto* head = arena.take<std::byte>(coder.head_bytes());
    for (size_t rank = 0; rank < cursors_.size(); ++rank) {
      engine_.copy(head, cursors_[rank], coder.head_bytes(), Direction::kToHost);
      const size_t size = coder.measure(head);
      auto* whole = arena.take<std::byte>(size);
      engine_.copy(whole, cursors_[rank], size, Direction::kToHost);
      fetched[rank] = whole;
      cursors_[rank] += size;
    }
    const Piece& piece = coder.piece();
    auto* entries = arena.take<std::byte>(piece.dense_bytes());
    coder.decode(fetched, combine, entries, pool_);
    engine_.copy(base + piece.offset, entries, piece.dense_bytes(), Direction::kFromHost);
  }

  Engine& engine_;
  ThreadPool& pool_;
  std::vector<Piece> pieces_;
  std::vector<size_t> sizes_;
  std::vector<std::unique_ptr<Coder>> coders_;   // A device piece's coder is null.
  std::vector<std::vector<float>> warm_starts_;  // The coders work on these host copies.
  size_t capacity_ = 0;
  std::unique_ptr<Batch> device_;
  Buffer staging_;  // This holds the payloads of `device_`.
  std::vector<const std::byte*> cursors_;
};

}  // namespace

std::unique_ptr<Batch> make_host_batch(Engine& engine, ThreadPool& pool,
                                       std::vector<Piece> pieces) {
  return std::make_unique<HostBatch>(engine, pool, std::move(pieces));
}

}  // namespace atomo::cuda
