#pragma once

#include <memory>
#include <span>

#include "atomo/codec.h"
#include "codec/encoder.h"
#include "codec/residual.h"

namespace atomo {

/// What a codec with error feedback keeps of the tensor that it last encoded.
struct CodecMemory {
  CodecMemory(Engine& engine, PayloadInfo of, std::vector<Piece> pieces);

  PayloadInfo info;
  Residual residual;
  FeedbackStep feedback_step;
  std::optional<Encoder> encoder;
};

/// Where a stored payload's tensor lies. The payload itself is always in host memory, where it is
/// sealed and checked.
struct CodecContext {
  Engine& engine;
  bool is_host;
  std::unique_ptr<CodecMemory>& memory;  ///< For this engine alone, which outlives it.
};

// What Codec does, on any engine.

size_t max_stored_bytes(const PayloadInfo& info);
size_t encode_stored(CodecContext place, const Method& method, const Tensor& tensor, uint64_t seed,
                     std::span<std::byte> payload);
void decode_stored(CodecContext place, const Method& method, uint64_t max_decoded_bytes,
                   std::span<const std::byte> payload, const Codec::Destination& destination);

}  // namespace atomo
