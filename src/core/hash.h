#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace atomo {

/// Returns the unseeded 64-bit XXH3. Stored payloads hold this hash, so it never changes.
uint64_t hash_bytes(std::span<const std::byte> bytes);

}  // namespace atomo
