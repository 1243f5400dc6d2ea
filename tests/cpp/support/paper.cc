#include "support/paper.h"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace atomo::test {
namespace {

double norm(const Values& values, double order) {
  if (std::isinf(order)) return max_magnitude(values);
  double sum = 0;
  for (const double value : values) sum += std::pow(std::abs(value), order);
  return std::pow(sum, 1 / order);
}

double rounding_variance(const Values& block, int levels, double order) {
  if (levels == 1) return norm(block, 1) * norm(block, order) - dot(block, block);
  const double step = norm(block, order) / levels;
  double variance = 0;
  for (const double value : block) {
    const double above = step > 0 ? std::fmod(std::abs(value), step) : 0;
    variance += above * (step - above);
  }
  return variance;
}

}  // namespace

Values paper_probabilities(const Values& coefficients, double budget) {
  const size_t count = coefficients.size();
  const auto magnitude = [&](size_t i) { return std::abs(coefficients[i]); };
  std::vector<size_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](size_t a, size_t b) { return magnitude(a) > magnitude(b); });
  Values tail(count + 1);
  for (size_t i = count; i-- > 0;) tail[i] = tail[i + 1] + magnitude(order[i]);

  Values result(count);
  size_t i = 0;
  for (; i < count && magnitude(order[i]) * budget > tail[i]; ++i) {
    result[order[i]] = 1;
    --budget;
  }
  for (size_t k = i; k < count && tail[i] > 0; ++k) {
    result[order[k]] = magnitude(order[k]) * budget / tail[i];
  }
  return result;
}

double sparsified_variance(const Values& coefficients, double budget) {
  const Values p = paper_probabilities(coefficients, budget);
  double variance = 0;
  for (size_t i = 0; i < p.size(); ++i) {
    if (p[i] > 0) variance += coefficients[i] * coefficients[i] * (1 / p[i] - 1);
  }
  return variance;
}

double entrywise_variance(const Method& method, const Values& values) {
  const MethodOptions& options = method.options();
  const int64_t count = std::ssize(values);
  if (options.family == Family::kDense) return 0;
  if (options.family == Family::kEntry) {
    return sparsified_variance(values, options.budget + options.fraction * count);
  }
  const int64_t block = options.block == 0 ? count : options.block;
  double variance = 0;
  for (int64_t first = 0; first < count; first += block) {
    const Values part(values.begin() + first, values.begin() + std::min(first + block, count));
    variance += rounding_variance(part, options.levels, options.norm_order);
  }
  return variance;
}

}  // namespace atomo::test
