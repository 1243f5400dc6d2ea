#pragma once

#include "kernels/cpu/matrix.h"

namespace atomo::cpu {

/// These are products of a few vectors with a matrix that streams to or from memory once.
struct ThinKernels {
  /// Computes c += weight * a * b, with the bits of `outer_products` and then `add_scaled`, where
  /// `columns` is a multiple of kRowAlignment. With `from_zero`, it overwrites c.
  void (*add_outer_products)(ProductSize size, Strided a, Rows<const float> b, float weight,
                             bool from_zero, float* c);
  /// Computes c = a * b'. It may fuse a multiply and an add.
  void (*inner_products)(ProductSize size, Rows<const float> a, Rows<const float> b, Rows<float> c);
};

const ThinKernels& thin_kernels();

/// Runs Gram-Schmidt twice. A row that the earlier ones span, to rounding, may become zero.
void orthonormalise(Rows<float> rows, int64_t count, int64_t length);

}  // namespace atomo::cpu
