#include "kernels/cpu/bitpack.h"

#include <cstring>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/bitpack.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

// A payload is unpacked a tile at a time, so its next tiles are prefetched, this many bytes ahead.
constexpr int64_t kPrefetchDistance = 2048;

// Joins neighbouring codes of kBits into one, in place. A pair is one 16-bit lane.
template <int kBits>
void join_pairs(const uint8_t* from, int64_t pairs, uint8_t* to) {
  for_each_vector<uint16_t>(pairs, [=](auto d, int64_t i) HWY_ATTR {
    const auto pair = hn::LoadU(d, reinterpret_cast<const uint16_t*>(from) + i);
    const auto joined = hn::Or(pair, hn::ShiftRight<8 - kBits>(pair));
    hn::StoreU(hn::TruncateTo(as<uint8_t>(d), joined), as<uint8_t>(d), to + i);
  });
}

// Splits each code into two of kBits. `from` may be the upper half of `to`.
template <int kBits>
void split_pairs(const uint8_t* from, int64_t pairs, uint8_t* to) {
  for_each_vector<uint16_t>(pairs, [=](auto d, int64_t i) HWY_ATTR {
    if (i % 64 == 0) hwy::Prefetch(from + i + kPrefetchDistance);
    const auto joined = hn::PromoteTo(d, hn::LoadU(as<uint8_t>(d), from + i));
    const auto pair = hn::Or(joined, hn::ShiftLeft<8 - kBits>(joined));
    hn::StoreU(hn::And(pair, hn::Set(d, ((1 << kBits) - 1) * 0x0101)), d,
               reinterpret_cast<uint16_t*>(to) + i);
  });
}

// Eight codes in a 64-bit word close their gaps in three steps: pairs, fours, then all.
constexpr uint64_t kLowBytes = 0x00ff00ff00ff00ffU;
constexpr uint64_t kLowPairs = 0x0000ffff0000ffffU;
constexpr uint64_t kLowFour = 0x00000000ffffffffU;

template <int kBits>
void pack_eights(const uint8_t* codes, int64_t count, uint8_t* packed) {
  for (int64_t i = 0; i < count / 8; ++i) {
    uint64_t word = 0;
    std::memcpy(&word, codes + 8 * i, 8);
    word = (word & kLowBytes) | (word & ~kLowBytes) >> (8 - kBits);
    word = (word & kLowPairs) | (word & ~kLowPairs) >> (16 - 2 * kBits);
    word = (word & kLowFour) | (word & ~kLowFour) >> (32 - 4 * kBits);
    std::memcpy(packed + kBits * i, &word, kBits);
  }
}

template <int kBits>
void unpack_eights(const uint8_t* packed, int64_t count, uint8_t* codes) {
  constexpr uint64_t kFour = (uint64_t{1} << 4 * kBits) - 1;
  constexpr uint64_t kPairs = ((uint64_t{1} << 2 * kBits) - 1) * 0x0000000100000001U;
  constexpr uint64_t kSingles = ((uint64_t{1} << kBits) - 1) * 0x0001000100010001U;
  for (int64_t i = 0; i < count / 8; ++i) {
    uint64_t word = 0;
    for (int byte = 0; byte < kBits; ++byte) word |= uint64_t{packed[kBits * i + byte]} << 8 * byte;
    word = (word & kFour) | (word & ~kFour) << (32 - 4 * kBits);
    word = (word & kPairs) | (word & ~kPairs) << (16 - 2 * kBits);
    word = (word & kSingles) | (word & ~kSingles) << (8 - kBits);
    std::memcpy(codes + 8 * i, &word, 8);
  }
}

}  // namespace

void pack_bytes(uint8_t* codes, int64_t count, int bits, uint8_t* packed) {
  switch (bits) {
    case 2:
      join_pairs<2>(codes, count / 2, codes);
      return join_pairs<4>(codes, count / 4, packed);
    case 3:
      return pack_eights<3>(codes, count, packed);
    case 4:
      return join_pairs<4>(codes, count / 2, packed);
    case 5:
      return pack_eights<5>(codes, count, packed);
    case 6:
      return pack_eights<6>(codes, count, packed);
    case 7:
      return pack_eights<7>(codes, count, packed);
    default:
      std::memcpy(packed, codes, count);
  }
}

void unpack_bytes(const uint8_t* packed, int64_t count, int bits, uint8_t* codes) {
  switch (bits) {
    case 2:
      split_pairs<4>(packed, count / 4, codes + count / 2);
      return split_pairs<2>(codes + count / 2, count / 2, codes);
    case 3:
      return unpack_eights<3>(packed, count, codes);
    case 4:
      return split_pairs<4>(packed, count / 2, codes);
    case 5:
      return unpack_eights<5>(packed, count, codes);
    case 6:
      return unpack_eights<6>(packed, count, codes);
    case 7:
      return unpack_eights<7>(packed, count, codes);
    default:
      std::memcpy(codes, packed, count);
  }
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(pack_bytes);
HWY_EXPORT(unpack_bytes);

void pack(uint8_t* codes, int64_t count, int bits, std::byte* packed) {
  HWY_DYNAMIC_DISPATCH(pack_bytes)(codes, count, bits, reinterpret_cast<uint8_t*>(packed));
}

void unpack(const std::byte* packed, int64_t count, int bits, uint8_t* codes) {
  HWY_DYNAMIC_DISPATCH(unpack_bytes)(reinterpret_cast<const uint8_t*>(packed), count, bits, codes);
}

void pack(const uint16_t* codes, int64_t count, int bits, std::byte* packed) {
  uint32_t pending = 0;
  int held = 0;
  for (int64_t i = 0; i < count; ++i) {
    pending |= uint32_t{codes[i]} << held;
    for (held += bits; held >= 8; held -= 8, pending >>= 8) *packed++ = std::byte(pending & 0xff);
  }
}

void unpack(const std::byte* packed, int64_t count, int bits, uint16_t* codes) {
  uint32_t pending = 0;
  int held = 0;
  for (int64_t i = 0; i < count; ++i) {
    for (; held < bits; held += 8) pending |= std::to_integer<uint32_t>(*packed++) << held;
    codes[i] = static_cast<uint16_t>(pending & ((1U << bits) - 1));
    pending >>= bits;
    held -= bits;
  }
}

}  // namespace atomo::cpu
#endif
