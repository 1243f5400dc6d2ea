#include "support/values.h"

#include <algorithm>
#include <bit>
#include <cfloat>
#include <cmath>
#include <cstring>
#include <numeric>
#include <random>

namespace atomo::test {
namespace {

// A 16-bit format, straight from IEEE 754's definition.
struct Half {
  explicit Half(DType dtype) : fraction_bits(dtype == DType::kFloat16 ? 10 : 7) {}

  double decode(uint16_t bits) const {
    const int magnitude = bits & 0x7fff;
    const int exponent = std::max(magnitude >> fraction_bits, 1) - 1;
    double value = std::ldexp(magnitude - (exponent << fraction_bits),
                              exponent + least_exponent - fraction_bits);
    if (magnitude >= infinity) value = magnitude == infinity ? HUGE_VAL : NAN;
    return bits == magnitude ? value : -value;
  }

  uint16_t encode(double value) const {
    if (std::isnan(value)) return infinity | 1 << (fraction_bits - 1);
    const double magnitude = std::min(std::abs(value), 1e300);
    const int exponent = std::max(magnitude > 0 ? std::ilogb(magnitude) : -1000, least_exponent);
    const int units = static_cast<int>(std::rint(std::ldexp(magnitude, fraction_bits - exponent)));
    return std::min(((exponent - least_exponent) << fraction_bits) + units, infinity) |
           (std::signbit(value) ? 0x8000 : 0);
  }

  int fraction_bits;
  int least_exponent = 2 - (1 << (14 - fraction_bits));
  int infinity = 0x7fff >> fraction_bits << fraction_bits;
};

template <class T>
void put(std::byte* to, T value) {
  std::memcpy(to, &value, sizeof(T));
}

template <class T>
T get(const std::byte* from) {
  T value;
  std::memcpy(&value, from, sizeof(T));
  return value;
}

std::vector<Values> orthonormal_vectors(size_t count, int64_t length, uint64_t seed) {
  std::vector<Values> vectors;
  while (vectors.size() < count) {
    Values next = noise(length, seed * 1000 + vectors.size());
    for (const Values& earlier : vectors) add_to(next, earlier, -dot(next, earlier));
    vectors.push_back(scaled(next, 1 / std::sqrt(dot(next, next))));
  }
  return vectors;
}

}  // namespace

Limits limits_of(DType dtype) {
  if (dtype == DType::kFloat16) return {65504, 0x1p-24, 0x1p-11};
  if (dtype == DType::kBFloat16) return {0x1.fep127, 0x1p-133, 0x1p-8};
  if (dtype == DType::kFloat32) return {FLT_MAX, 0x1p-149, 0x1p-24};
  return {DBL_MAX, 0x1p-1074, 0x1p-53};
}

Bytes to_bytes(const Values& values, DType dtype) {
  const size_t size = size_of(dtype);
  const Half half(dtype);
  Bytes bytes(values.size() * size);
  for (size_t i = 0; i < values.size(); ++i) {
    if (size == 8) put(&bytes[i * size], values[i]);
    if (size == 4) put(&bytes[i * size], static_cast<float>(values[i]));
    if (size == 2) put(&bytes[i * size], half.encode(values[i]));
  }
  return bytes;
}

Values from_bytes(std::span<const std::byte> bytes, DType dtype) {
  const size_t size = size_of(dtype);
  const Half half(dtype);
  Values values(bytes.size() / size);
  for (size_t i = 0; i < values.size(); ++i) {
    const std::byte* from = &bytes[i * size];
    values[i] = size == 8   ? get<double>(from)
                : size == 4 ? get<float>(from)
                            : half.decode(get<uint16_t>(from));
  }
  return values;
}

// The standard fixes mt19937_64's words, but not those of its distributions.
Values noise(int64_t count, uint64_t seed) {
  std::mt19937_64 generator(seed);
  Values values(count);
  for (double& value : values) {
    const auto parts = std::bit_cast<std::array<uint16_t, 4>>(generator());
    const double sum = parts[0] + parts[1] + parts[2] + parts[3];
    value = static_cast<float>((sum - 131070.5) * (std::sqrt(3.0) / 65536));
  }
  return values;
}

Values matrix_with(const Values& singular_values, int64_t rows, int64_t columns, uint64_t seed) {
  const std::vector<Values> left = orthonormal_vectors(singular_values.size(), rows, 2 * seed);
  const std::vector<Values> right = orthonormal_vectors(left.size(), columns, 2 * seed + 1);
  Values matrix;
  for (int64_t i = 0; i < rows; ++i) {
    Values row(columns);
    for (size_t k = 0; k < left.size(); ++k) add_to(row, right[k], singular_values[k] * left[k][i]);
    matrix.insert(matrix.end(), row.begin(), row.end());
  }
  return matrix;
}

Values power_law(int64_t count, double decay) {
  Values values(count);
  for (int64_t i = 0; i < count; ++i) values[i] = std::pow(static_cast<double>(i + 1), -decay);
  return values;
}

Values scaled(Values values, double factor) {
  for (double& value : values) value *= factor;
  return values;
}

void add_to(Values& sum, const Values& values, double weight) {
  for (size_t i = 0; i < sum.size(); ++i) sum[i] += weight * values[i];
}

double dot(const Values& a, const Values& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

double max_magnitude(const Values& values) {
  double largest = 0;
  for (const double value : values) largest = std::max(largest, std::abs(value));
  return largest;
}

double relative_error(const Values& a, const Values& b) {
  if (a == b) return 0;
  if (a.size() != b.size()) return HUGE_VAL;
  const double unit = max_magnitude(b);
  double error = 0;
  double norm = 0;
  for (size_t i = 0; i < a.size(); ++i) {
    error += std::pow(a[i] / unit - b[i] / unit, 2);
    norm += std::pow(b[i] / unit, 2);
  }
  return std::sqrt(error / norm);
}

bool all_finite(const Values& values) {
  return std::all_of(values.begin(), values.end(), [](double v) { return std::isfinite(v); });
}

}  // namespace atomo::test
