#pragma once

#include <cstdint>

#include "core/arena.h"
#include "kernels/cpu/matrix.h"

namespace atomo::cpu {

// Both solvers write an orthonormal basis, one vector a row. Should the solver not converge, or its
// result fail a check, the basis is the identity, which costs variance and no bias.

/// The Gram matrix has up to kMaxBasis rows, and only its lower triangle is read. `values` gets
/// each vector's v'Gv.
void eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                  double* values);

/// Finds the singular vectors on the short side of a contiguous matrix, and their squared singular
/// values. It allocates.
void singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                      double* squares);

}  // namespace atomo::cpu
