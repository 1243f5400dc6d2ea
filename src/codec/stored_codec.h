#pragma once

#include <memory>
#include <span>

#include "atomo/codec.h"
#include "core/engine.h"

namespace atomo {

/// Where a stored payload's tensor lies. The payload itself is always in host memory, where it is
/// sealed and checked.
struct Workplace {
  Engine& engine;
  bool is_host;
};

// What Codec does, on any engine.

size_t max_stored_bytes(const PayloadInfo& info);
size_t encode_stored(Workplace place, const Method& method, const Tensor& tensor, uint64_t seed,
                     std::span<std::byte> payload);
void decode_stored(Workplace place, const Method& method, uint64_t max_decoded_bytes,
                   std::span<const std::byte> payload, const Codec::Destination& destination);

}  // namespace atomo
