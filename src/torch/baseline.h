#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "reducer/reducer.h"

namespace atomo::adapter {

/// Is what a gradient held before backward passes added to it.
struct EarlierGradient {
  /// Copies a dense gradient, in the order that it has in its parameter's bucket.
  EarlierGradient(const at::Tensor& parameter, const at::Tensor& gradient);

  /// Finds the multiple of the copy that `gradient` now holds, since the user may have scaled it.
  /// Once that is 0 it stays so, since a later likeness to a discarded gradient is chance.
  void fit(const at::Tensor& gradient);

  at::Tensor words;   ///< Holds the copy's bytes as int64, padded with zeros.
  at::Tensor shaped;  ///< Views them as the parameter.
  at::Tensor reals;   ///< Views them as a part of a bucket.
  at::Tensor factor;  ///< This is undefined until `fit`, and stands for 1.
};

/// Is the part of a bucket that all ranks hold already. It is taken out before the bucket is coded,
/// and put back into the result, so that only what was added gets noise.
///
/// The ranks compare checksums of each layer's earlier gradient, on the device. A layer in which
/// they differ is coded whole. So the mean is right, and has the same bits on all ranks, whatever a
/// script has done to its gradients.
class Baseline {
 public:
  /// All ranks give the same number of `columns` for their reports. Layers share them if there are
  /// too few. A rank that has joined is not `training`.
  Baseline(at::Tensor bucket, int64_t columns, bool training);

  /// The layer's entries begin at `first` in the bucket, and `earlier` has the bucket's scale.
  void set(int64_t layer, int64_t first, EarlierGradient earlier);

  /// Returns what this rank has to tell all others.
  at::Tensor report() const;
  /// `reports` has a row from each rank.
  void subtract(const at::Tensor& reports);
  /// Does the same after gathering the reports, which is a call of the reducer.
  void subtract(Reducer& reducer);
  /// Call this once the bucket holds the ranks' sum over `divisor`.
  void add_back(int divisor);

 private:
  struct Part {
    int64_t column;
    at::Tensor in_bucket;
    EarlierGradient earlier;
  };

  at::Tensor bucket_;
  int64_t columns_;
  bool training_;
  std::vector<Part> parts_;
  at::Tensor training_ranks_;
};

}  // namespace atomo::adapter
