#include "methods/quantised/quantiser.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "kernels/cpu/convert.h"
#include "kernels/cpu/random.h"

namespace atomo {

Quantiser::Quantiser(const Piece& piece, const std::byte* data, ThreadPool& pool)
    : layout_(std::get<QuantisedLayout>(piece.layout)), source_(piece, data), pool_(pool) {
  if (source_.is_float64()) source_.normalise(0, pool);
}

template <class Code>
void Quantiser::run(const PieceRng& rng, int64_t tile, std::byte* payload, Sink<Code> sink) {
  auto* scales = reinterpret_cast<float*>(payload + QuantisedLayout::scales_offset());
  std::memset(payload + layout_.codes_offset() - kPayloadAlignment, 0, kPayloadAlignment);
  std::memcpy(payload, &source_.header(), sizeof(PieceHeader));

  // Where no block crosses from tile to tile, the gradient is read once.
  const bool one_pass = tile % layout_.block == 0 || layout_.entries <= tile;
  if (!one_pass) find_scales(scales);

  const cpu::QuantiseKernels& kernels = cpu::quantise_kernels();
  const RandomWords words = rng.words(RngStream::kRounding);
  pool_.run(ceil_div(layout_.entries, kTaskEntries), [&](int64_t task, Arena& arena) {
    auto* scratch = arena.take<float>(tile);
    auto* noise = arena.take<uint32_t>(tile);
    auto* codes = arena.take<Code>(tile);
    const int64_t end = std::min(layout_.entries, (task + 1) * kTaskEntries);
    for (int64_t first = task * kTaskEntries; first < end; first += tile) {
      const Range range = {first, std::min(tile, end - first)};
      const float* values = source_.read(first, range.count, scratch);
      cpu::random_kernels().noise(words, first, range.count, noise);
      if (one_pass) {
        kernels.find_scales(layout_, values, range.count, scales + first / layout_.block);
      }
      kernels.levels(codes).round(layout_, range, values, scales, noise, codes);
      sink(range, codes);
    }
  });
}

template void Quantiser::run(const PieceRng&, int64_t, std::byte*, Sink<uint8_t>);
template void Quantiser::run(const PieceRng&, int64_t, std::byte*, Sink<uint16_t>);

void Quantiser::find_scales(float* scales) {
  if (layout_.block > kTaskEntries) {
    for (int64_t first = 0; first < layout_.entries; first += layout_.block) {
      *scales++ = scale_of_long_block({first, std::min(layout_.block, layout_.entries - first)});
    }
    return;
  }
  const int64_t span = kTaskEntries / layout_.block * layout_.block;
  pool_.run(ceil_div(layout_.entries, span), [&](int64_t task, Arena& arena) {
    const int64_t first = task * span;
    const int64_t count = std::min(span, layout_.entries - first);
    const float* values = source_.read(first, count, arena.take<float>(span));
    cpu::quantise_kernels().find_scales(layout_, values, count, scales + first / layout_.block);
  });
}

float Quantiser::scale_of_long_block(Range block) {
  const Arena::Frame frame(pool_.arena());
  const int64_t tasks = ceil_div(block.count, kTaskEntries);
  auto* results = pool_.arena().take<uint64_t>(tasks);
  const auto for_each_part = [&](const auto& measure) {
    pool_.run(tasks, [&](int64_t task, Arena& arena) {
      const int64_t skipped = task * kTaskEntries;
      const int64_t count = std::min(kTaskEntries, block.count - skipped);
      results[task] =
          measure(source_.read(block.first + skipped, count, arena.take<float>(count)), count);
    });
  };

  for_each_part([](const float* values, int64_t count) {
    return bit_cast<uint64_t>(cpu::convert_kernels().max_magnitude(
        reinterpret_cast<const std::byte*>(values), DType::kFloat32, count));
  });
  const auto maximum =
      static_cast<float>(bit_cast<double>(*std::max_element(results, results + tasks)));
  if (!std::isfinite(maximum)) return bit_cast<float>(kNanBits);
  if (layout_.uses_max_norm()) return maximum;

  for_each_part([&](const float* values, int64_t count) {
    return cpu::quantise_kernels().sum_norm_terms(layout_, values, count, maximum);
  });
  return layout_.scale_from_terms(maximum, std::accumulate(results, results + tasks, uint64_t{0}));
}

}  // namespace atomo
