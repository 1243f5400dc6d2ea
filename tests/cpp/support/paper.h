// The paper's formulas, written as plainly as it states them.
#pragma once

#include "atomo/method.h"
#include "support/values.h"

namespace atomo::test {

/// Algorithm 1, with its sort.
Values paper_probabilities(const Values& coefficients, double budget);

/// E|estimate - g|^2 over orthonormal atoms with these coefficients.
double sparsified_variance(const Values& coefficients, double budget);

/// The same for any method whose atoms are entries: `dense`, `entry` and the quantisers.
double entrywise_variance(const Method& method, const Values& values);

}  // namespace atomo::test
