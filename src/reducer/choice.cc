#include "reducer/choice.h"

#include <algorithm>
#include <limits>

namespace atomo {
namespace {

// A delay of this share of the time is no reason to add noise.
constexpr double kTolerance = 0.01;

std::vector<double> bucket_seconds(std::span<const LayerOptions> layers, const Choice& choice,
                                   size_t buckets) {
  std::vector<double> seconds(buckets);
  for (size_t i = 0; i < layers.size(); ++i) {
    seconds[layers[i].bucket] += layers[i].options[choice[i]].seconds;
  }
  return seconds;
}

double finish_time(std::span<const double> seconds, std::span<const double> ready) {
  double time = 0;
  for (size_t i = 0; i < ready.size(); ++i) time = std::max(time, ready[i]) + seconds[i];
  return time;
}

}  // namespace

Choice fastest(std::span<const LayerOptions> layers) {
  Choice choice;
  for (const LayerOptions& layer : layers) {
    const auto cost = [&](const Option& option) {
      return option.variance <= layer.most_variance ? option.seconds
                                                    : std::numeric_limits<double>::infinity();
    };
    const auto best = std::min_element(
        layer.options.begin(), layer.options.end(),
        [&](const Option& first, const Option& second) { return cost(first) < cost(second); });
    choice.push_back(best - layer.options.begin());
  }
  return choice;
}

double finish_time(std::span<const LayerOptions> layers, const Choice& choice,
                   std::span<const double> ready) {
  return finish_time(bucket_seconds(layers, choice, ready.size()), ready);
}

Choice relax(std::span<const LayerOptions> layers, Choice choice, std::span<const double> ready) {
  std::vector<double> seconds = bucket_seconds(layers, choice, ready.size());
  const double deadline = (1 + kTolerance) * finish_time(seconds, ready);
  for (size_t i = 0; i < layers.size(); ++i) {
    const std::vector<Option>& options = layers[i].options;
    double& of_bucket = seconds[layers[i].bucket];
    const double of_others = of_bucket - options[choice[i]].seconds;
    for (size_t option = 0; option < options.size(); ++option) {
      if (!(options[option].variance < options[choice[i]].variance)) continue;
      of_bucket = of_others + options[option].seconds;
      if (finish_time(seconds, ready) <= deadline) choice[i] = option;
    }
    of_bucket = of_others + options[choice[i]].seconds;
  }
  return choice;
}

}  // namespace atomo
