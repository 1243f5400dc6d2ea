#pragma once

#include <string>
#include <vector>

#include "support/values.h"

namespace atomo::test {

/// Judges independent estimates of one tensor. Every threshold is about five standard errors, taken
/// from the estimates themselves, so fewer trials only make a check less sharp.
///
/// A check returns what is wrong, or an empty string.
class Moments {
 public:
  /// The estimates were rounded to `dtype`, which may bias them by that much.
  Moments(Values truth, DType dtype);

  void add(const Values& estimate);

  /// The mean of |estimate - truth|^2.
  double variance() const;

  /// Looks for a bias in any direction, and more keenly along the truth itself.
  std::string check_unbiased() const;
  std::string check_variance(double expected) const;
  std::string check_variance_at_most(double limit) const;

 private:
  double margin(const Values& samples) const;
  double degrees_of_freedom(const Values& mean_error, double spread) const;

  Values truth_;
  double squared_norm_;
  double rounding_;
  Values error_sum_;
  Values squared_errors_;
  Values scale_errors_;
  std::vector<Values> first_errors_;
};

}  // namespace atomo::test
