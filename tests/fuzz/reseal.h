#pragma once

#include <cstring>
#include <vector>

#include "core/hash.h"

namespace atomo::fuzz {

/// Makes a payload's size and checksum right again, as a faulty writer would have them.
inline std::vector<std::byte> resealed(std::vector<std::byte> payload) {
  const uint64_t size = payload.size();
  if (size < 24) return payload;
  std::memcpy(&payload[16], &size, sizeof(size));
  const uint64_t checksum = hash_bytes(std::span(payload).subspan(16));
  std::memcpy(&payload[8], &checksum, sizeof(checksum));
  return payload;
}

}  // namespace atomo::fuzz
