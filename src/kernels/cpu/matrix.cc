#include "kernels/cpu/matrix.h"

#include <algorithm>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/matrix.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"
#include "kernels/cpu/product_tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

using D = Wide<float>;
using V = hn::Vec<D>;
constexpr int64_t kLanes = hn::MaxLanes(D());

// Takes rows kRows at a time, and hands those left over to a smaller tile.
template <int kRows>
void multiply_add(ProductSize size, Strided a, Rows<const float> b, Rows<float> c) {
  constexpr int kVectors = kRows > 3 ? 2 : 4;
  for (; size.rows >= kRows; size.rows -= kRows) {
    int64_t j = 0;
    for (; j + kVectors * kLanes <= size.columns; j += kVectors * kLanes) {
      multiply_tile<kRows, kVectors>(size.depth, a, {b.data + j, b.stride}, {c.data + j, c.stride},
                                     Into::kAdd);
    }
    for (; j < size.columns; j += kLanes) {
      multiply_tile<kRows, 1>(size.depth, a, {b.data + j, b.stride}, {c.data + j, c.stride},
                              Into::kAdd);
    }
    a.data += kRows * a.row_stride;
    c.data += kRows * c.stride;
  }
  if constexpr (kRows > 1) {
    if (size.rows > 0) multiply_add<kRows - 1>(size, a, b, c);
  }
}

// Stores go row after row, so that what one writes past its row's end the next overwrites.
template <int kRows, int kVectors>
HWY_INLINE void outer_tile(int64_t depth, Strided a, Rows<const float> b, Rows<float> c) {
  V sums[kRows][kVectors];
  for (auto& row : sums) {
    for (V& sum : row) sum = hn::Zero(D());
  }
  for (int64_t k = 0; k < depth; ++k) {
    for (int i = 0; i < kRows; ++i) {
      const V left = hn::Set(D(), a.data[i * a.row_stride + k * a.column_stride]);
      for (int j = 0; j < kVectors; ++j) {
        sums[i][j] = hn::Add(sums[i][j], hn::Mul(left, hn::LoadU(D(), b[k] + j * kLanes)));
      }
    }
  }
  for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < kVectors; ++j) hn::StoreU(sums[i][j], D(), c[i] + j * kLanes);
  }
}

template <int kVectors>
void outer_strip(ProductSize size, Strided a, Rows<const float> b, Rows<float> c) {
  constexpr int kRows = kVectors == 3 ? 3 : 4;
  for (; size.rows >= kRows; size.rows -= kRows) {
    outer_tile<kRows, kVectors>(size.depth, a, b, c);
    a.data += kRows * a.row_stride;
    c.data += kRows * c.stride;
  }
  for (; size.rows > 0; --size.rows) {
    outer_tile<1, kVectors>(size.depth, a, b, c);
    a.data += a.row_stride;
    c.data += c.stride;
  }
}

// Strips go from right to left, so that the first overwrites what the last spilled into it.
void outer_products(ProductSize size, Strided a, Rows<const float> b, float* c) {
  for (int64_t end = (size.columns + kLanes - 1) / kLanes; end > 0; end -= 3) {
    const int64_t vectors = std::min<int64_t>(end, 3);
    const int64_t column = (end - vectors) * kLanes;
    const auto strip = vectors == 3   ? outer_strip<3>
                       : vectors == 2 ? outer_strip<2>
                                      : outer_strip<1>;
    strip(size, a, {b.data + column, b.stride}, {c + column, size.columns});
  }
}

void gram(Rows<const float> panel, int64_t rows, int64_t length, float* sums) {
  for (int64_t top = 0; top < rows; top += kGramGroup) {
    for (int64_t left = 0; left <= top; left += kGramGroup) {
      const Rows<float> corner = {sums + (top * rows + left) * kLanes, rows * kLanes};
      V tile[kGramGroup][kGramGroup];
      for (int i = 0; i < kGramGroup; ++i) {
        for (int j = 0; j < kGramGroup; ++j) tile[i][j] = hn::LoadU(D(), corner[i] + j * kLanes);
      }
      for (int64_t k = 0; k < length; k += kLanes) {
        V others[kGramGroup];
        for (int j = 0; j < kGramGroup; ++j) others[j] = hn::LoadU(D(), panel[left + j] + k);
        for (int i = 0; i < kGramGroup; ++i) {
          const V own = hn::LoadU(D(), panel[top + i] + k);
          for (int j = 0; j < kGramGroup; ++j) tile[i][j] = hn::MulAdd(own, others[j], tile[i][j]);
        }
      }
      for (int i = 0; i < kGramGroup; ++i) {
        for (int j = 0; j < kGramGroup; ++j) hn::StoreU(tile[i][j], D(), corner[i] + j * kLanes);
      }
    }
  }
}

#if HWY_TARGET != HWY_SCALAR
HWY_INLINE void transpose_4x4(Rows<const float> from, Rows<float> to) {
  const hn::FixedTag<float, 4> d;
  const auto row0 = hn::LoadU(d, from[0]);
  const auto row1 = hn::LoadU(d, from[1]);
  const auto row2 = hn::LoadU(d, from[2]);
  const auto row3 = hn::LoadU(d, from[3]);
  const auto even_low = hn::InterleaveLower(d, row0, row2);
  const auto even_high = hn::InterleaveUpper(d, row0, row2);
  const auto odd_low = hn::InterleaveLower(d, row1, row3);
  const auto odd_high = hn::InterleaveUpper(d, row1, row3);
  hn::StoreU(hn::InterleaveLower(d, even_low, odd_low), d, to[0]);
  hn::StoreU(hn::InterleaveUpper(d, even_low, odd_low), d, to[1]);
  hn::StoreU(hn::InterleaveLower(d, even_high, odd_high), d, to[2]);
  hn::StoreU(hn::InterleaveUpper(d, even_high, odd_high), d, to[3]);
}
#endif

void transpose(Rows<const float> from, int64_t rows, int64_t columns, Rows<float> to) {
  int64_t i = 0;
#if HWY_TARGET != HWY_SCALAR
  for (; columns >= 4 && i + 4 <= rows; i += 4) {
    for (int64_t next = 0; next < columns; next += 4) {
      const int64_t j = std::min(next, columns - 4);  // The last square overlaps its neighbour.
      transpose_4x4({from[i] + j, from.stride}, {to[j] + i, to.stride});
    }
  }
#endif
  for (; i < rows; ++i) {
    for (int64_t j = 0; j < columns; ++j) to[j][i] = from[i][j];
  }
}

float dot(const float* a, const float* b, int64_t count) {
  constexpr int kChains = 4;
  V sums[kChains];
  for (V& sum : sums) sum = hn::Zero(D());
  int64_t i = 0;
  while (i + kChains * kLanes <= count) {
    for (V& sum : sums) {
      sum = hn::MulAdd(hn::LoadU(D(), a + i), hn::LoadU(D(), b + i), sum);
      i += kLanes;
    }
  }
  const V all = hn::Add(hn::Add(sums[0], sums[1]), hn::Add(sums[2], sums[3]));
  float total = hn::GetLane(hn::SumOfLanes(D(), all));
  for (; i < count; ++i) total += a[i] * b[i];
  return total;
}

void add_scaled(float factor, const float* from, int64_t count, float* to) {
  for_each_vector<float>(count, [=](auto d, int64_t i) HWY_ATTR {
    const auto term = hn::Mul(hn::Set(d, factor), hn::LoadU(d, from + i));
    hn::StoreU(hn::Add(hn::LoadU(d, to + i), term), d, to + i);
  });
}

void sketch(const float* values, const float* signs, int64_t count, int64_t width, float* out) {
  const int64_t whole = count - count % width;
  for (int64_t lane = 0; lane < width; lane += kLanes) {
    V sum = hn::Zero(D());
    for (int64_t j = lane; j < whole; j += width) {
      sum = hn::MulAdd(hn::LoadU(D(), values + j), hn::LoadU(D(), signs + j), sum);
    }
    hn::StoreU(sum, D(), out + lane);
  }
  for (int64_t j = whole; j < count; ++j) out[j - whole] += values[j] * signs[j];
}

}  // namespace

const MatrixKernels* matrix_table() {
  static constexpr MatrixKernels kTable = {multiply_add<6>, outer_products, gram,  transpose, dot,
                                           add_scaled,      sketch,         kLanes};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(matrix_table);

const MatrixKernels& matrix_kernels() { return *HWY_DYNAMIC_DISPATCH(matrix_table)(); }

}  // namespace atomo::cpu
#endif
