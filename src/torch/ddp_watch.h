#pragma once

#include <mutex>

#include "torch/accumulation.h"
#include "torch/ddp_internals.h"
#include "torch/runner.h"

namespace atomo::adapter {

/// Recognises DDP's buckets among the backend's all-reduces, so that they get a Baseline too.
class DdpWatch {
 public:
  /// Returns the reducer of the model that has this parameter, or null. It may be slow.
  using Finder = std::function<std::shared_ptr<c10d::Reducer>(const at::Tensor&)>;

  struct Found {
    std::shared_ptr<Baseline> baseline;
    Need need = Need::kUnknown;
  };

  DdpWatch(StoreVote vote, Accumulation::Warn warn, Finder find);

  /// All ranks call this for every all-reduce that is compressed, as those of `min_bytes` are.
  Found before_all_reduce(const at::Tensor& tensor, bool mean, uint64_t min_bytes);

 private:
  struct Owner {
    /// This keeps the key's address from being used again.
    c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> address;
    std::weak_ptr<c10d::Reducer> reducer;
    bool was_found;
  };

  std::shared_ptr<c10d::Reducer> calling_reducer();

  std::mutex mutex_;
  Finder find_;
  Accumulation accumulation_;
  std::unordered_map<const c10::TensorImpl*, Owner> owners_;
};

}  // namespace atomo::adapter
