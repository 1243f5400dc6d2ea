// Only factorise.cc calls these wrappers of Eigen. Each returns whether Eigen reports convergence.
#pragma once

#include "methods/spectral/cpu_kernels/factorise.h"

namespace atomo::cpu {

bool try_eigenvectors(const double* gram, int64_t size, Arena& arena, Rows<float> basis,
                      double* values);
bool try_singular_vectors(const float* matrix, int64_t rows, int64_t columns, Rows<float> basis,
                          double* squares);

}  // namespace atomo::cpu
