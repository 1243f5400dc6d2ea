// The matrix products that may fuse a multiply and an add are built from this tile.
#if defined(ATOMO_PRODUCT_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef ATOMO_PRODUCT_TILE_INL_H
#undef ATOMO_PRODUCT_TILE_INL_H
#else
#define ATOMO_PRODUCT_TILE_INL_H
#endif

#include "kernels/cpu/lanes-inl.h"
#include "kernels/cpu/matrix.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {

/// A tile of c stays in registers for the whole depth. 6 rows by 2 vectors fills AVX2's sixteen.
template <int kRows, int kVectors>
HWY_INLINE void multiply_tile(int64_t depth, Strided a, Rows<const float> b, Rows<float> c,
                              Into into) {
  using D = Wide<float>;
  using V = hn::Vec<D>;
  constexpr int64_t kLanes = hn::MaxLanes(D());
  V sums[kRows][kVectors];
  for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < kVectors; ++j) {
      sums[i][j] = into == Into::kAdd ? hn::LoadU(D(), c[i] + j * kLanes) : hn::Zero(D());
    }
  }
  for (int64_t k = 0; k < depth; ++k, a.data += a.column_stride, b.data += b.stride) {
    V right[kVectors];
    for (int j = 0; j < kVectors; ++j) right[j] = hn::LoadU(D(), b.data + j * kLanes);
    for (int i = 0; i < kRows; ++i) {
      const V left = hn::Set(D(), a.data[i * a.row_stride]);
      for (int j = 0; j < kVectors; ++j) sums[i][j] = hn::MulAdd(left, right[j], sums[i][j]);
    }
  }
  for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < kVectors; ++j) hn::StoreU(sums[i][j], D(), c[i] + j * kLanes);
  }
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
