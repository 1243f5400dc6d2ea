#pragma once

#include <optional>
#include <torch/csrc/distributed/c10d/comm.hpp>
#include <unordered_map>

#include "torch/accumulation.h"
#include "torch/session.h"

namespace atomo::adapter {

/// Turns DDP's buckets into the reducer's, for both forms of the hook.
class HookState {
 public:
  HookState(Method method, uint64_t seed, uint64_t warmup_steps);

  Session& session() { return session_; }
  Accumulation& accumulation() { return accumulation_; }

  /// Makes a parameter known, unless it already is. Its number selects its random words, so the
  /// caller declares a model's parameters in a fixed order, last to first. Any that it leaves out
  /// are numbered as their buckets arrive, and get the state's own method.
  uint32_t declare(const at::Tensor& parameter, const std::string& name, const Method& method,
                   Role role);

  /// Averages the bucket in place, over `divisor` ranks if that is given, and then yields `result`.
  /// `model` tells apart the models that share this state, and is null where that is not known.
  FuturePtr reduce(const c10d::GradBucket& bucket, c10::IValue result, std::optional<int> divisor,
                   const void* model);

 private:
  struct Known {
    /// This keeps the key's address from being used again.
    c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> address;
    uint32_t number;
    at::ScalarType bucket_type;
    bool needs_shape;
    bool is_exact;
  };

  const Known& known_in_bucket(const at::Tensor& parameter, const at::Tensor& buffer);
  JobRequest dense_request(const c10d::GradBucket& bucket, std::optional<int> divisor);
  Job sparse_job(const c10d::GradBucket& bucket, std::optional<int> divisor);
  void reduce_reordered(Reducer& reducer, const at::Tensor& buffer,
                        const std::vector<at::Tensor>& parameters, std::span<const Slot> slots);

  Method method_;
  uint64_t warmup_steps_;
  std::unordered_map<const c10::TensorImpl*, Known> known_;
  const void* first_model_ = nullptr;
  bool has_one_model_ = true;
  std::array<at::Tensor, Engine::kMostStreams> reordered_;
  Accumulation accumulation_;
  Session session_;  ///< It is the last member, so that its jobs end before the others go.
};

}  // namespace atomo::adapter
