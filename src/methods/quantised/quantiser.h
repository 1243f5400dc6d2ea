#pragma once

#include <algorithm>

#include "codec/lossy_coder.h"
#include "codec/piece_reader.h"
#include "core/function_ref.h"

namespace atomo {

/// This rounds a piece to levels, which the packed and the Elias codings store differently.
class Quantiser {
 public:
  /// A sink receives the codes of one tile, on any thread. It may overwrite them.
  template <class Code>
  using Sink = FunctionRef<void(Range range, Code* codes)>;

  Quantiser(const Piece& piece, const std::byte* data, ThreadPool& pool);

  /// Writes the payload's header and scales, and hands on the codes. `tile` is a power of two from
  /// kNoiseGroup to kTaskEntries.
  template <class Code>
  void run(const PieceRng& rng, int64_t tile, std::byte* payload, Sink<Code> sink);

 private:
  void find_scales(float* scales);
  float scale_of_long_block(Range block);

  const QuantisedLayout& layout_;
  PieceReader source_;
  ThreadPool& pool_;
};

inline const float* scales_of(const std::byte* payload) {
  return reinterpret_cast<const float*>(payload + QuantisedLayout::scales_offset());
}

/// The packed and the Elias coders share this base.
class QuantisedCoder : public LossyCoder {
 public:
  explicit QuantisedCoder(const Piece& piece)
      : LossyCoder(piece), layout_(std::get<QuantisedLayout>(piece.layout)) {}

 protected:
  bool may_overflow(const std::byte* payload, Range range) const final {
    const float* scales = scales_of(payload);
    return std::any_of(scales + range.first / layout_.block,
                       scales + ceil_div(range.first + range.count, layout_.block),
                       [](float scale) { return scale > 0x1p100F; });
  }

  const QuantisedLayout layout_;
};

std::unique_ptr<Coder> make_elias_coder(const Piece& piece);

}  // namespace atomo
