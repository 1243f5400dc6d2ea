// Eigen's solvers, for factorise.cc alone. Each returns whether it claims to have converged.
#pragma once

#include "kernels/cpu/factorise.h"

namespace atomo::cpu {

bool try_eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                      double* values);
bool try_singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                          double* squares);

}  // namespace atomo::cpu
