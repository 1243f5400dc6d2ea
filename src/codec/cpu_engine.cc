#include "codec/cpu_engine.h"

#include <chrono>
#include <cstring>

#include "codec/coder.h"

namespace atomo {
namespace {

class CpuBatch final : public Batch {
 public:
  CpuBatch(const std::vector<Piece>& pieces, Team& team) : sizes_(pieces.size()), team_(team) {
    for (const Piece& piece : pieces) {
      coders_.push_back(make_coder(piece));
      capacity_ += coders_.back()->capacity();
    }
  }

  size_t capacity() const override { return capacity_; }

  std::span<const size_t> encode(const std::byte* base, const Throw& roll,
                                 std::byte* payload) override {
    for (size_t i = 0; i < coders_.size(); ++i) {
      const Piece& piece = coders_[i]->piece();
      const Dice dice = make_dice(roll.seed, roll.rank, piece.parameter,
                                  piece.first_step + roll.steps_taken, piece.index);
      sizes_[i] = coders_[i]->encode(base + piece.offset, dice, payload, team_);
      payload += sizes_[i];
    }
    return sizes_;
  }

  void decode(const Payloads& payloads, const Combine& combine, std::byte* base) override {
    const Arena::Frame frame(team_.arena());
    const std::span cursors(team_.arena().take<const std::byte*>(payloads.count), payloads.count);
    for (int rank = 0; rank < payloads.count; ++rank) {
      cursors[rank] = payloads.first + rank * payloads.stride;
    }
    for (const auto& coder : coders_) {
      coder->decode(cursors, combine, base + coder->piece().offset, team_);
      for (const std::byte*& cursor : cursors) cursor += coder->measure(cursor);
    }
  }

 private:
  std::vector<std::unique_ptr<Coder>> coders_;
  std::vector<size_t> sizes_;
  size_t capacity_ = 0;
  Team& team_;
};

struct HostStamp final : Stamp {
  double seconds_since(const Stamp& earlier) const override {
    return std::chrono::duration<double>(time - static_cast<const HostStamp&>(earlier).time)
        .count();
  }

  std::chrono::steady_clock::time_point time = std::chrono::steady_clock::now();
};

}  // namespace

std::unique_ptr<Batch> CpuEngine::prepare(std::vector<Piece> pieces) {
  return std::make_unique<CpuBatch>(pieces, team_);
}

std::unique_ptr<Stamp> CpuEngine::stamp() { return std::make_unique<HostStamp>(); }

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
