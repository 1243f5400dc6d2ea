#include "codec/lossy_coder.h"

#include <algorithm>
#include <atomic>
#include <cmath>

#include "codec/piece_reader.h"
#include "core/text.h"
#include "kernels/cpu/convert.h"
#include "kernels/cpu/feedback.h"

namespace atomo {

size_t LossyCoder::validate(std::span<const std::byte> bytes) const {
  require_bytes(bytes, sizeof(PieceHeader));
  const PieceHeader& header = header_of(bytes.data());
  if (header.exponent < -kExponentLimit || header.exponent > kExponentLimit) {
    refuse("bad payload: its exponent is ", header.exponent, "; valid ones lie within +-",
           kExponentLimit);
  }
  return validate_body(bytes);
}

// The sum is taken on the scale of the payload with the largest exponent.
class LossyCoder::PayloadSum {
 public:
  PayloadSum(const LossyCoder& coder, std::span<const std::byte* const> payloads,
             const Combine& combine, ThreadPool& pool)
      : coder_(coder),
        payloads_(payloads),
        saturate_(combine.saturate),
        pool_(pool),
        frame_(pool.arena()),
        weights_(pool.arena().take<float>(std::ssize(payloads))) {
    for (const std::byte* payload : payloads) {
      exponent_ = std::max(exponent_, header_of(payload).exponent);
      finite_ &= header_of(payload).non_finite == 0;
    }
    for (size_t rank = 0; rank < payloads.size(); ++rank) {
      const int below = header_of(payloads[rank]).exponent - exponent_;
      weights_[rank] = static_cast<float>(std::ldexp(combine.weight, below));
    }
  }

  // Calls `body(range, scratch, arena)` on the pool's threads, with room for a tile in `scratch`.
  template <class Body>
  void for_each_tile(const Body& body) const {
    const int64_t entries = coder_.piece().entries;
    const int64_t tile = coder_.tile_entries();
    const int64_t span = round_up(kTaskEntries, tile);
    pool_.run(ceil_div(entries, span), [&](int64_t task, Arena& arena) {
      auto* scratch = arena.take<float>(tile);
      const int64_t end = std::min(entries, (task + 1) * span);
      for (int64_t first = task * span; first < end; first += tile) {
        body(Range{first, std::min(tile, end - first)}, scratch, arena);
      }
    });
  }

  // Writes a tile's entries to `out`. In a float32 piece, that may be `scratch` itself.
  void write(Range range, float* scratch, std::byte* out, Arena& arena) const {
    const DType dtype = coder_.piece().dtype;
    const bool in_place = dtype == DType::kFloat32 && exponent_ == 0;
    float* sum = in_place ? reinterpret_cast<float*>(out) : scratch;
    bool finished = in_place;
    if (!finite_) std::fill_n(sum, range.count, bit_cast<float>(kNanBits));
    for (size_t rank = 0; finite_ && rank < payloads_.size(); ++rank) {
      const Arena::Frame own(arena);
      const auto expand = rank == 0 ? &LossyCoder::start : &LossyCoder::add;
      (coder_.*expand)(payloads_[rank], range, weights_[rank], sum, arena);
      finished = finished && !coder_.may_overflow(payloads_[rank], range);
    }
    if (finite_) coder_.finish(range, sum, arena);
    if (!finished) cpu::convert_kernels().store(sum, range.count, exponent_, saturate_, dtype, out);
  }

 private:
  const LossyCoder& coder_;
  std::span<const std::byte* const> payloads_;
  bool saturate_;
  ThreadPool& pool_;
  Arena::Frame frame_;
  float* weights_;
  int exponent_ = -kExponentLimit;
  bool finite_ = true;
};

void LossyCoder::decode(std::span<const std::byte* const> payloads, const Combine& combine,
                        std::byte* data, ThreadPool& pool) const {
  const PayloadSum sum(*this, payloads, combine, pool);
  sum.for_each_tile([&](Range range, float* scratch, Arena& arena) {
    sum.write(range, scratch, data + range.first * size_of(piece().dtype), arena);
  });
}

bool LossyCoder::subtract(const std::byte* payload, float* entries, ThreadPool& pool) const {
  const PayloadSum sum(*this, {&payload, 1}, Combine::mean(1), pool);
  std::atomic<bool> finite = true;
  sum.for_each_tile([&](Range range, float* scratch, Arena& arena) {
    sum.write(range, scratch, reinterpret_cast<std::byte*>(scratch), arena);
    if (!cpu::feedback_kernels().subtract(scratch, range.count, entries + range.first)) {
      finite = false;
    }
  });
  return finite;
}

}  // namespace atomo
