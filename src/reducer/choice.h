// Chooses a method for each layer of `auto`, from what was measured.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace atomo {

struct Option {
  double seconds;  ///< This counts coding and the wire together.
  double variance;
};

struct LayerOptions {
  size_t bucket;
  double most_variance;
  std::vector<Option> options;  ///< One of them is exact.
};

/// Holds the index of an option for each layer.
using Choice = std::vector<size_t>;

/// Returns each layer's quickest option within its bound.
Choice fastest(std::span<const LayerOptions> layers);

/// Returns when the last bucket is done, if they take turns and each starts once it is `ready`.
double finish_time(std::span<const LayerOptions> layers, const Choice& choice,
                   std::span<const double> ready);

/// Trades time for less variance, down to none, wherever the backward pass hides that time.
Choice relax(std::span<const LayerOptions> layers, Choice choice, std::span<const double> ready);

}  // namespace atomo
