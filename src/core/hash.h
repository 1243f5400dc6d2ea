#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace atomo {

/// XXH3, 64 bits, unseeded. Stored payloads hold it, so it never changes.
uint64_t hash_bytes(std::span<const std::byte> bytes);

}  // namespace atomo
