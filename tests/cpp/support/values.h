// Tensors as the tests see them: doubles on the host. None of this uses the product's kernels.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "atomo/tensor.h"

namespace atomo::test {

using Values = std::vector<double>;
using Bytes = std::vector<std::byte>;

inline constexpr std::array kDTypes = {DType::kFloat32, DType::kFloat16, DType::kBFloat16,
                                       DType::kFloat64};

struct Limits {
  double largest;
  double least;     ///< The smallest denormal.
  double rounding;  ///< The relative error of one rounding.
};

Limits limits_of(DType dtype);

/// Rounds to nearest, ties to even.
Bytes to_bytes(const Values& values, DType dtype);
Values from_bytes(std::span<const std::byte> bytes, DType dtype);
inline Values round_to(DType dtype, const Values& values) {
  return from_bytes(to_bytes(values, dtype), dtype);
}

/// Bell-shaped with a variance of 1, and exact in float32.
Values noise(int64_t count, uint64_t seed);
/// A row-major matrix with these singular values, and random singular vectors.
Values matrix_with(const Values& singular_values, int64_t rows, int64_t columns, uint64_t seed);
/// 1, 2^-decay, 3^-decay, ...
Values power_law(int64_t count, double decay);

Values scaled(Values values, double factor);
void add_to(Values& sum, const Values& values, double weight = 1);
double dot(const Values& a, const Values& b);
double max_magnitude(const Values& values);
/// |a - b| / |b|, at any magnitude. It is 0 for equal tensors, and NaN if `a` holds one.
double relative_error(const Values& a, const Values& b);
bool all_finite(const Values& values);

/// The message of the `Error` that `action` throws, or "nothing was thrown".
template <class Error, class Action>
std::string message_of(const Action& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "nothing was thrown";
}

}  // namespace atomo::test
