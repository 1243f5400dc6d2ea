#include "codec/lossy_coder.h"

#include <algorithm>
#include <cmath>

#include "codec/piece_reader.h"
#include "core/text.h"
#include "kernels/cpu/convert.h"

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

void LossyCoder::decode(std::span<const std::byte* const> payloads, const Combine& combine,
                        std::byte* data, ThreadPool& pool) const {
  // The sum is taken on the scale of the payload with the largest exponent.
  int exponent = -kExponentLimit;
  bool finite = true;
  for (const std::byte* payload : payloads) {
    exponent = std::max(exponent, header_of(payload).exponent);
    finite &= header_of(payload).non_finite == 0;
  }
  const Arena::Frame frame(pool.arena());
  auto* weights = pool.arena().take<float>(std::ssize(payloads));
  for (size_t rank = 0; rank < payloads.size(); ++rank) {
    const int below = header_of(payloads[rank]).exponent - exponent;
    weights[rank] = static_cast<float>(std::ldexp(combine.weight, below));
  }

  const int64_t entries = piece().entries;
  const size_t entry_bytes = size_of(piece().dtype);
  const int64_t tile = tile_entries();
  const int64_t span = round_up(kTaskEntries, tile);
  const cpu::ConvertKernels& convert = cpu::convert_kernels();
  const bool in_place = piece().dtype == DType::kFloat32 && exponent == 0;
  pool.run(ceil_div(entries, span), [&](int64_t task, Arena& arena) {
    auto* scratch = arena.take<float>(tile);
    const int64_t end = std::min(entries, (task + 1) * span);
    for (int64_t first = task * span; first < end; first += tile) {
      const Range range = {first, std::min(tile, end - first)};
      std::byte* out = data + first * entry_bytes;
      float* sum = in_place ? reinterpret_cast<float*>(out) : scratch;
      bool finished = in_place;
      if (!finite) std::fill_n(sum, range.count, bit_cast<float>(kNanBits));
      for (size_t rank = 0; finite && rank < payloads.size(); ++rank) {
        const Arena::Frame own(arena);
        (this->*(rank == 0 ? &LossyCoder::start : &LossyCoder::add))(payloads[rank], range,
                                                                     weights[rank], sum, arena);
        finished = finished && !may_overflow(payloads[rank], range);
      }
      if (finite) finish(range, sum, arena);
      if (!finished)
        convert.store(sum, range.count, exponent, combine.saturate, piece().dtype, out);
    }
  });
}

}  // namespace atomo
