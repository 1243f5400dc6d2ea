#include "atomo/probabilities.h"

#include <cmath>

#include "core/sampling.h"
#include "core/text.h"

namespace atomo {

std::vector<double> probabilities(std::span<const double> coefficients, double budget) {
  if (!(budget > 0)) refuse("the budget must be a number above 0, not ", spell(budget));
  std::vector<double> result(coefficients.size());
  for (size_t i = 0; i < result.size(); ++i) {
    if (!std::isfinite(coefficients[i])) {
      refuse("coefficient ", i, " is ", spell(coefficients[i]), "; coefficients must be finite");
    }
    result[i] = std::abs(coefficients[i]);
  }
  const Threshold threshold = find_threshold(result.data(), std::ssize(result), budget);
  for (double& value : result) value = threshold.probability(value);
  return result;
}

}  // namespace atomo
