#pragma once

#include <span>
#include <vector>

namespace atomo {

/// The paper's Algorithm 1: the probabilities with which to keep each atom, so that `budget` atoms
/// are kept on average and the variance is least. Signs are ignored.
std::vector<double> probabilities(std::span<const double> coefficients, double budget);

}  // namespace atomo
