#include "methods/tight/cpu_kernels/products.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "methods/tight/cpu_kernels/products.cc"
#include <hwy/foreach_target.h>

#include "core/portable.h"
#include "kernels/cpu/lanes-inl.h"
#include "kernels/cpu/product_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

constexpr int64_t kLanes = hn::MaxLanes(Wide<float>());
// A tile of c stays in registers, of which AVX-512 and NEON have 32, and the others 16.
constexpr int kTileRows = 6;
constexpr int kMostVectors = kLanes == 16 || HWY_ARCH_ARM ? 4 : 2;
// A strip of b this deep stays in the first cache while all tiles pass over it.
constexpr int64_t kDepth = 128;

// Takes rows kRows at a time, and hands those left over to a lower tile.
template <int kRows, int kVectors>
void multiply_strip(int64_t rows, int64_t depth, Strided a, Rows<const float> b, Rows<float> c,
                    Into into) {
  for (; rows >= kRows; rows -= kRows) {
    multiply_tile<kRows, kVectors>(depth, a, b, c, into);
    a.data += kRows * a.row_stride;
    c.data += kRows * c.stride;
  }
  if constexpr (kRows > 1) {
    if (rows > 0) multiply_strip<(kRows > 2 ? 2 : 1), kVectors>(rows, depth, a, b, c, into);
  }
}

template <int kVectors = kMostVectors>
auto strip_of(int64_t vectors) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return strip_of<kVectors - 1>(vectors);
  }
  return &multiply_strip<kTileRows, kVectors>;
}

}  // namespace

void multiply_in_strips(ProductSize size, Strided a, Rows<const float> b, Rows<float> c,
                        Into into) {
  for (int64_t k = 0; k < size.depth; k += kDepth, into = Into::kAdd) {
    const Strided part = {a.data + k * a.column_stride, a.row_stride, a.column_stride};
    // Strips are about equally wide, since a narrow one loads more than it multiplies.
    for (int64_t j = 0; j < size.columns;) {
      const int64_t left = (size.columns - j) / kLanes;
      const int64_t vectors = ceil_div(left, ceil_div<int64_t>(left, kMostVectors));
      strip_of(vectors)(size.rows, std::min(kDepth, size.depth - k), part, {b[k] + j, b.stride},
                        {c.data + j, c.stride}, into);
      j += vectors * kLanes;
    }
  }
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(multiply_in_strips);

void multiply(ProductSize size, Strided a, Rows<const float> b, Rows<float> c, Into into) {
  HWY_DYNAMIC_DISPATCH(multiply_in_strips)(size, a, b, c, into);
}

}  // namespace atomo::cpu
#endif
