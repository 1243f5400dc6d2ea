#pragma once

#include "core/arena.h"
#include "kernels/cpu/matrix.h"

namespace atomo {

/// Makes `count` columns of `length` entries orthonormal in turn, as TightLayout::shift describes.
/// Rows are padded with zeros to a multiple of kRowAlignment, and stay so.
void orthonormalise_columns(cpu::Rows<float> matrix, int64_t length, int64_t count, float shift,
                            Arena& arena);

}  // namespace atomo
