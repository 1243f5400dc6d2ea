#include "support/moments.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/text.h"

namespace atomo::test {
namespace {

constexpr size_t kKeptErrors = 24;

double mean(const Values& samples) {
  return std::accumulate(samples.begin(), samples.end(), 0.0) / std::ssize(samples);
}

}  // namespace

// Codecs work in float32, where a few roundings add up.
Moments::Moments(Values truth, DType dtype)
    : truth_(std::move(truth)),
      squared_norm_(dot(truth_, truth_)),
      rounding_(limits_of(dtype).rounding + 4e-6),
      error_sum_(truth_.size()) {}

void Moments::add(const Values& estimate) {
  Values error = estimate;
  add_to(error, truth_, -1);
  add_to(error_sum_, error);
  squared_errors_.push_back(dot(error, error));
  scale_errors_.push_back(dot(error, truth_) / squared_norm_);
  if (first_errors_.size() < kKeptErrors) first_errors_.push_back(std::move(error));
}

double Moments::variance() const { return mean(squared_errors_); }

// Few samples give a poor standard error, and so get more of them.
double Moments::margin(const Values& samples) const {
  const double centre = mean(samples);
  const auto count = static_cast<double>(samples.size());
  double squares = 0;
  for (const double sample : samples) squares += (sample - centre) * (sample - centre);
  return (5 + 40 / count) * std::sqrt(squares / (count - 1) / count);
}

// (tr C)^2 / tr C^2 for the errors' covariance C: thousands for a quantiser, and a handful for
// singular triplets. Two independent errors have E<a, b>^2 = tr C^2.
double Moments::degrees_of_freedom(const Values& mean_error, double spread) const {
  std::vector<Values> centred = first_errors_;
  Values products;
  for (size_t i = 0; i < centred.size(); ++i) {
    add_to(centred[i], mean_error, -1);
    for (size_t j = 0; j < i; ++j) products.push_back(std::pow(dot(centred[i], centred[j]), 2));
  }
  const double estimate = spread * spread / mean(products);
  return estimate > 1 ? std::min(estimate, static_cast<double>(truth_.size())) : 1;
}

std::string Moments::check_unbiased() const {
  const auto trials = static_cast<double>(squared_errors_.size());
  const double scale_margin = margin(scale_errors_) + rounding_;
  if (!(std::abs(mean(scale_errors_)) <= scale_margin)) {
    return concat("the scale is off by ", mean(scale_errors_), "; chance allows ", scale_margin);
  }

  // Without bias |mean error|^2 is a weighted chi-square with mean spread / trials. By Laurent and
  // Massart's bound it passes this multiple of that with a probability under exp(-kSurprise).
  constexpr double kSurprise = 14;
  const Values mean_error = scaled(error_sum_, 1 / trials);
  const double bias = std::sqrt(dot(mean_error, mean_error));
  const double spread = std::max(variance() - bias * bias, 0.0) * trials / (trials - 1);
  const double share = kSurprise / degrees_of_freedom(mean_error, spread);
  const double allowed = std::sqrt(spread / trials * (1 + 2 * std::sqrt(share) + 2 * share)) +
                         rounding_ * std::sqrt(squared_norm_);
  return bias <= allowed ? "" : concat("the mean is off by ", bias, "; chance allows ", allowed);
}

// Atoms too rare to have been drawn hold a part of the variance that no standard error shows.
std::string Moments::check_variance(double expected) const {
  const double allowed = margin(squared_errors_) +
                         expected * (2 * rounding_ + 0.002 + 1.0 / squared_errors_.size()) +
                         rounding_ * rounding_ * squared_norm_;
  if (std::abs(variance() - expected) <= allowed) return "";
  return concat("the variance is ", variance(), ", and should be ", expected, " +- ", allowed);
}

std::string Moments::check_variance_at_most(double limit) const {
  if (variance() <= limit + margin(squared_errors_)) return "";
  return concat("the variance is ", variance(), ", and should be at most ", limit);
}

}  // namespace atomo::test
