#pragma once

#include <cstddef>
#include <cstdint>

namespace atomo::cpu {

// Code i takes bits [i * bits, (i + 1) * bits) of the packed bytes, lowest first. `count` is a
// multiple of 8, so the packed side is exactly count * bits / 8 bytes. Packing destroys the codes.

/// These take codes of 2 to 8 bits.
void pack(uint8_t* codes, int64_t count, int bits, std::byte* packed);
void unpack(const std::byte* packed, int64_t count, int bits, uint8_t* codes);

/// These take codes of up to 16 bits.
void pack(const uint16_t* codes, int64_t count, int bits, std::byte* packed);
void unpack(const std::byte* packed, int64_t count, int bits, uint16_t* codes);

}  // namespace atomo::cpu
