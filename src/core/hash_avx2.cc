// This file is built for AVX2, so it includes nothing whose code another file could share.
#define XXH_INLINE_ALL
// A stored payload mostly comes from memory, for which the usual 320 bytes are too near.
#define XXH_PREFETCH_DIST 4096
#include <xxhash.h>

namespace atomo {

uint64_t hash_with_avx2(const void* bytes, size_t count) { return XXH3_64bits(bytes, count); }

}  // namespace atomo
