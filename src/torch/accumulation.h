#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <unordered_map>

#include "torch/baseline.h"
#include "torch/store_vote.h"

namespace atomo::adapter {

/// Notices that backward passes add to gradients which have been averaged already, as they do when
/// a script accumulates without `no_sync`. Coding such a running sum again would compound its
/// noise.
///
/// It looks at a gradient just before the first pass after an exchange adds to it. Until all ranks
/// have seen one that is not empty, it copies nothing else and sends nothing. From then on, every
/// bucket has a Baseline.
class Accumulation {
 public:
  using Warn = std::function<void(const std::string&)>;

  Accumulation();
  ~Accumulation();

  /// Call this once, before the first `baseline_of`.
  void connect(StoreVote vote, Warn warn);

  /// Has autograd call `before_adding`, for as long as DDP holds the parameter's accumulator.
  void watch(const at::Tensor& parameter);
  /// Says that a backward pass is about to add to the parameter's gradient.
  void before_adding(const at::Tensor& parameter);

  /// Says that a bucket is about to be averaged, and returns its baseline or null. The bucket holds
  /// the `parameters` end to end; those that were never watched have no part in the baseline.
  /// Either all ranks get one or none does. A caller whose ranks may not know the same parameters
  /// fixes the number of `columns` in their reports. The bucket holds the gradients over
  /// `predivisor`.
  std::shared_ptr<Baseline> baseline_of(const at::Tensor& bucket, at::TensorList parameters,
                                        std::optional<int64_t> columns = std::nullopt,
                                        int predivisor = 1);

 private:
  class Watched;

  const std::shared_ptr<Watched>& watched(const at::Tensor& parameter);
  void try_to_begin();

  std::unordered_map<const c10::TensorImpl*, std::shared_ptr<Watched>> watched_;
  std::optional<StoreVote> vote_;
  Warn warn_;
  uint64_t calls_ = 0;
  bool has_begun_ = false;  ///< The ranks have agreed that the run accumulates.
  bool told_of_lost_vote_ = false;
};

}  // namespace atomo::adapter
