#pragma once

#include <optional>
#include <torch/csrc/distributed/c10d/reducer.hpp>

namespace atomo::adapter {

/// Reads what DDP tells no hook. These are protected members, which a subclass may name.
struct Ddp : c10d::Reducer {
  static const c10d::ProcessGroup* group(const c10d::Reducer& reducer) {
    return (reducer.*&Ddp::process_group_).get();
  }

  /// Under join(divide_by_initial_world_size=False), this counts the ranks that are still training.
  static std::optional<int> divisor(const c10d::Reducer& reducer) {
    const int count = reducer.*&Ddp::div_factor_;
    return count > 0 ? std::optional(count) : std::nullopt;
  }

  static at::TensorList parameters(const c10d::Reducer& reducer) { return reducer.*&Ddp::params_; }

  /// Returns the parameters of the bucket that DDP is sending, if that has so many `entries`.
  static at::TensorList parameters_in_flight(const c10d::Reducer& reducer, int64_t entries) {
    const auto& buckets = reducer.*&Ddp::buckets_;
    const size_t index = reducer.*&Ddp::next_bucket_;
    if (index >= buckets.size()) return {};
    const auto& bucket = buckets[index];
    const bool fits =
        bucket.pending == 0 && bucket.gradients.defined() && bucket.gradients.numel() == entries;
    return fits ? at::TensorList(bucket.variables) : at::TensorList();
  }

  static bool is_sending_last_bucket(const c10d::Reducer& reducer) {
    return reducer.*&Ddp::next_bucket_ + 1 == (reducer.*&Ddp::buckets_).size();
  }

  /// Returns 0 for a sparse gradient's. The model has a bucket.
  static int64_t entries_in_last_bucket(const c10d::Reducer& reducer) {
    const at::Tensor& gradients = (reducer.*&Ddp::buckets_).back().gradients;
    return gradients.defined() && !gradients.is_sparse() ? gradients.numel() : 0;
  }
};

}  // namespace atomo::adapter
