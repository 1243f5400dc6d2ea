#include "kernels/cpu/thin.h"

#include <algorithm>
#include <cmath>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/thin.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

using D = Wide<float>;
using V = hn::Vec<D>;
constexpr int64_t kLanes = hn::MaxLanes(D());

// Rows go from left to right, a few at a time, while the next few arrive.
template <int kRows>
void add_outer_products(ProductSize size, Strided a, Rows<const float> b, float weight,
                        bool from_zero, float* c) {
  for (; size.rows >= kRows; size.rows -= kRows) {
    for (int64_t j = 0; j < size.columns; j += kLanes) {
      V sums[kRows];
      for (V& sum : sums) sum = hn::Zero(D());
      for (int64_t k = 0; k < size.depth; ++k) {
        const V right = hn::LoadU(D(), b[k] + j);
        for (int i = 0; i < kRows; ++i) {
          const V left = hn::Set(D(), a.data[i * a.row_stride + k * a.column_stride]);
          sums[i] = hn::Add(sums[i], hn::Mul(left, right));
        }
      }
      for (int i = 0; i < kRows; ++i) {
        float* out = c + i * size.columns + j;
        if (from_zero) hwy::Prefetch(out + kRows * size.columns);
        const V before = from_zero ? hn::Zero(D()) : hn::LoadU(D(), out);
        hn::StoreU(hn::Add(before, hn::Mul(hn::Set(D(), weight), sums[i])), D(), out);
      }
    }
    a.data += kRows * a.row_stride;
    c += kRows * size.columns;
  }
  if constexpr (kRows > 1) add_outer_products<1>(size, a, b, weight, from_zero, c);
}

// A tile at an edge repeats the last row of a or b, so that one size of tile serves.
void inner_products(ProductSize size, Rows<const float> a, Rows<const float> b, Rows<float> c) {
  constexpr int kOfA = 4;
  constexpr int kOfB = kLanes == 16 ? 4 : 2;
  const int64_t whole = size.depth / kLanes * kLanes;
  for (int64_t left = 0; left < size.columns; left += kOfB) {
    for (int64_t top = 0; top < size.rows; top += kOfA) {
      const float* of_a[kOfA];
      const float* of_b[kOfB];
      for (int i = 0; i < kOfA; ++i) of_a[i] = a[std::min(top + i, size.rows - 1)];
      for (int j = 0; j < kOfB; ++j) of_b[j] = b[std::min(left + j, size.columns - 1)];
      V sums[kOfA][kOfB];
      for (auto& row : sums) {
        for (V& sum : row) sum = hn::Zero(D());
      }
      for (int64_t k = 0; k < whole; k += kLanes) {
        for (int j = 0; j < kOfB; ++j) {
          hwy::Prefetch(of_b[j] + k + kOfB * b.stride);
          const V value = hn::LoadU(D(), of_b[j] + k);
          for (int i = 0; i < kOfA; ++i) {
            sums[i][j] = hn::MulAdd(hn::LoadU(D(), of_a[i] + k), value, sums[i][j]);
          }
        }
      }
      float totals[kOfA][kOfB];
      for (int i = 0; i < kOfA; ++i) {
        for (int j = 0; j < kOfB; ++j) totals[i][j] = hn::GetLane(hn::SumOfLanes(D(), sums[i][j]));
      }
      for (int64_t i = 0; i < std::min<int64_t>(kOfA, size.rows - top); ++i) {
        for (int64_t j = 0; j < std::min<int64_t>(kOfB, size.columns - left); ++j) {
          for (int64_t k = whole; k < size.depth; ++k) totals[i][j] += of_a[i][k] * of_b[j][k];
          c[top + i][left + j] = totals[i][j];
        }
      }
    }
  }
}

}  // namespace

const ThinKernels* thin_table() {
  static constexpr ThinKernels kTable = {add_outer_products<4>, inner_products};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(thin_table);

const ThinKernels& thin_kernels() { return *HWY_DYNAMIC_DISPATCH(thin_table)(); }

void orthonormalise(Rows<float> rows, int64_t count, int64_t length) {
  const MatrixKernels& kernels = matrix_kernels();
  for (int64_t i = 0; i < count; ++i) {
    for (const float least_square : {0x1p-120F, 0.25F}) {
      for (int64_t j = 0; j < i; ++j) {
        kernels.add_scaled(-kernels.dot(rows[i], rows[j], length), rows[j], length, rows[i]);
      }
      const float square = kernels.dot(rows[i], rows[i], length);
      const float factor = square > least_square ? 1 / std::sqrt(square) : 0;
      std::transform(rows[i], rows[i] + length, rows[i], [&](float v) { return v * factor; });
    }
  }
}

}  // namespace atomo::cpu
#endif
