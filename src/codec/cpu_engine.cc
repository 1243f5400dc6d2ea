#include "codec/cpu_engine.h"

#include <algorithm>
#include <chrono>
#include <cstring>

#include "codec/lossy_coder.h"
#include "kernels/cpu/target.h"

namespace atomo {
namespace {

class CpuBatch final : public Batch {
 public:
  CpuBatch(const std::vector<Piece>& pieces, ThreadPool& pool)
      : sizes_(pieces.size()), pool_(pool) {
    for (const Piece& piece : pieces) {
      coders_.push_back(make_coder(piece));
      capacity_ += coders_.back()->capacity();
    }
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const RngContext& rng_context,
                                 std::byte* payload) override {
    for (size_t i = 0; i < coders_.size(); ++i) {
      const Piece& piece = coders_[i]->piece();
      const PieceRng rng = make_piece_rng(rng_context.seed, rng_context.rank, piece.parameter,
                                          piece.first_step + rng_context.steps_taken, piece.index);
      sizes_[i] = coders_[i]->encode(base + piece.offset, rng, payload, pool_);
      payload += sizes_[i];
    }
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    const Arena::Frame frame(pool_.arena());
    const std::span cursors(pool_.arena().take<const std::byte*>(payloads.count), payloads.count);
    for (int rank = 0; rank < payloads.count; ++rank) {
      cursors[rank] = payloads.first + rank * payloads.stride;
    }
    for (const auto& coder : coders_) {
      coder->decode(cursors, combine, base + coder->piece().offset, pool_);
      for (const std::byte*& cursor : cursors) cursor += coder->measure(cursor);
    }
  }

  bool can_subtract() const override {
    return std::ranges::all_of(coders_, [](const std::unique_ptr<Coder>& coder) {
      return coder->piece().dtype == DType::kFloat32 &&
             dynamic_cast<const LossyCoder*>(coder.get()) != nullptr;
    });
  }

  void subtract(const std::byte* payload, std::byte* base, uint64_t* overflow) override {
    for (const auto& coder : coders_) {
      auto* entries = reinterpret_cast<float*>(base + coder->piece().offset);
      if (!dynamic_cast<const LossyCoder&>(*coder).subtract(payload, entries, pool_)) *overflow = 1;
      payload += coder->measure(payload);
    }
  }

 private:
  std::vector<std::unique_ptr<Coder>> coders_;
  std::vector<size_t> sizes_;
  size_t capacity_ = 0;
  ThreadPool& pool_;
};

struct HostEvent final : TimingEvent {
  double seconds_since(const TimingEvent& earlier) const override {
    return std::chrono::duration<double>(time - static_cast<const HostEvent&>(earlier).time)
        .count();
  }

  std::chrono::steady_clock::time_point time = std::chrono::steady_clock::now();
};

}  // namespace

CpuEngine::CpuEngine() { cpu::apply_vector_target_setting(); }

std::unique_ptr<Batch> CpuEngine::prepare(std::vector<Piece> pieces) {
  return std::make_unique<CpuBatch>(pieces, pool_);
}

std::unique_ptr<TimingEvent> CpuEngine::record_event() { return std::make_unique<HostEvent>(); }

std::shared_ptr<std::byte> CpuEngine::allocate(size_t num_bytes) {
  return allocate_aligned(num_bytes);
}

void CpuEngine::copy(std::byte* to, const std::byte* from, size_t num_bytes,
                     Direction /*direction*/) {
  if (num_bytes > 0) std::memcpy(to, from, num_bytes);
}

// Small enough that a round is still in the last-level cache when its mean is written back.
size_t CpuEngine::round_bytes() const { return size_t{2} << 20; }

}  // namespace atomo
