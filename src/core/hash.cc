#include "core/hash.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace atomo {

uint64_t hash_with_avx2(const void* bytes, size_t count);

uint64_t hash_bytes(std::span<const std::byte> bytes) {
#ifdef ATOMO_HASH_WITH_AVX2
  if (__builtin_cpu_supports("avx2")) return hash_with_avx2(bytes.data(), bytes.size());
#endif
  return XXH3_64bits(bytes.data(), bytes.size());
}

}  // namespace atomo
