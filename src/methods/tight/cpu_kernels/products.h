#pragma once

#include "kernels/cpu/matrix.h"

namespace atomo::cpu {

/// Computes c = a * b or c += a * b, where `columns` is a multiple of kRowAlignment and `depth` is
/// not 0. It is tuned for operands that lie in the second cache, and may fuse a multiply and an
/// add.
void multiply(ProductSize size, Strided a, Rows<const float> b, Rows<float> c, Into into);

}  // namespace atomo::cpu
