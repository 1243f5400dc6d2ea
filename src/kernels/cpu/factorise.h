#pragma once

#include <cstdint>

#include "core/arena.h"
#include "kernels/cpu/matrix.h"

namespace atomo::cpu {

// Both write an orthonormal basis, one vector a row. Should the solver not converge, or its result
// fail a check, that is the identity, which costs variance and no bias.

/// For a Gram matrix of up to kMaxBasis rows, of which the lower triangle is read. `values`
/// gets each vector's v'Gv.
void eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                  double* values);

/// The singular vectors on the short side of a contiguous matrix, and their squared singular
/// values. It allocates.
void singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                      double* squares);

}  // namespace atomo::cpu
