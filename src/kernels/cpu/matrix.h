#pragma once

#include <cstdint>

namespace atomo::cpu {

/// Rows that kernels walk with whole vectors are padded to a multiple of this many floats.
inline constexpr int64_t kRowAlignment = 16;

/// `gram` takes rows in groups of this many.
inline constexpr int64_t kGramGroup = 3;

/// This is a view of a row-major matrix.
template <class T>
struct Rows {
  T* data;
  int64_t stride;

  T* operator[](int64_t row) const { return data + row * stride; }
  operator Rows<const T>() const { return {data, stride}; }
};

/// Entry (i, k) lies at data[i * row_stride + k * column_stride].
struct Strided {
  const float* data;
  int64_t row_stride;
  int64_t column_stride;

  static Strided of(Rows<const float> rows) { return {rows.data, rows.stride, 1}; }
  static Strided transposed(Rows<const float> rows) { return {rows.data, 1, rows.stride}; }
};

struct ProductSize {
  int64_t rows;
  int64_t columns;
  int64_t depth;
};

enum class Into { kOverwrite, kAdd };

/// These are matrix products for thin and tiled operands. A BLAS would bring its own threads and
/// allocations, and results that change with the number of threads.
///
/// Decoders use only `outer_products` and `add_scaled`: the others may fuse a multiply and an add.
struct MatrixKernels {
  /// Computes c += a * b, where `columns` is a multiple of kRowAlignment.
  void (*multiply_add)(ProductSize size, Strided a, Rows<const float> b, Rows<float> c);
  /// Computes c = a * b by separate multiplies and adds in order of depth, so every target gives
  /// the same bits. It reads past each row of b, and writes past the end of c, by less than
  /// kRowAlignment floats.
  void (*outer_products)(ProductSize size, Strided a, Rows<const float> b, float* c);
  /// For j <= i, adds row i . row j to sums[i][j], which is kept as `lanes` partial sums so that
  /// many panels can share one reduction. `rows` is a multiple of kGramGroup and `length` of
  /// kRowAlignment. `sums` has rows * rows * lanes floats.
  void (*gram)(Rows<const float> panel, int64_t rows, int64_t length, float* sums);
  void (*transpose)(Rows<const float> from, int64_t rows, int64_t columns, Rows<float> to);
  float (*dot)(const float* a, const float* b, int64_t count);
  /// Computes to += factor * from.
  void (*add_scaled)(float factor, const float* from, int64_t count, float* to);
  /// Sums each values[j] * signs[j] into out[j % width], where `width` is a multiple of
  /// kRowAlignment.
  void (*sketch)(const float* values, const float* signs, int64_t count, int64_t width, float* out);
  int64_t lanes;
};

const MatrixKernels& matrix_kernels();

}  // namespace atomo::cpu
