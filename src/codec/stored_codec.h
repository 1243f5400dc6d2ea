#pragma once

#include <memory>
#include <span>

#include "atomo/codec.h"
#include "codec/encoder.h"
#include "codec/residual.h"

namespace atomo {

/// A codec with error feedback keeps this state for the tensor that it last encoded.
struct CodecMemory {
  CodecMemory(Engine& engine, PayloadInfo of, std::vector<Piece> pieces);

  PayloadInfo info;
  Residual residual;
  FeedbackStep feedback_step;
  std::optional<Encoder> encoder;
};

/// This says on which device a stored payload's tensor lies. The payload itself is always in host
/// memory, where it is sealed and checked.
struct CodecContext {
  Engine& engine;
  bool is_host;
  std::unique_ptr<CodecMemory>& memory;  ///< The memory belongs to `engine`, which outlives it.
};

// These functions implement Codec on any engine.

size_t max_stored_bytes(const PayloadInfo& info);
size_t encode_stored(CodecContext context, const Method& method, const Tensor& tensor,
                     uint64_t seed, std::span<std::byte> payload);
void decode_stored(CodecContext context, const Method& method, uint64_t max_decoded_bytes,
                   std::span<const std::byte> payload, const Codec::Destination& destination);

}  // namespace atomo
