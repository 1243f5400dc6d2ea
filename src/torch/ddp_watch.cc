#include "torch/ddp_watch.h"

#include <torch/csrc/autograd/functions/accumulate_grad.h>
#include <torch/csrc/autograd/utils/lambda_post_hook.h>

#include <algorithm>
#include <utility>

namespace atomo::adapter {

DdpWatch::DdpWatch(StoreVote vote, Accumulation::Warn warn, Finder find) : find_(std::move(find)) {
  accumulation_.connect(std::move(vote), std::move(warn));
}

DdpWatch::Found DdpWatch::before_all_reduce(const at::Tensor& tensor, bool mean,
                                            uint64_t min_bytes) {
  // A rank that has joined cannot tell which bucket it matches, so all reports have one size.
  constexpr int64_t kColumns = 128;
  const std::lock_guard lock(mutex_);
  const std::shared_ptr<c10d::Reducer> reducer = calling_reducer();
  const at::TensorList parameters = reducer && tensor.dim() == 1 && tensor.is_contiguous()
                                        ? Ddp::parameters_in_flight(*reducer, tensor.numel())
                                        : at::TensorList();
  for (const at::Tensor& parameter : parameters) accumulation_.watch(parameter);
  // DDP divides its gradients before it asks for their sum.
  const int predivisor = reducer && !mean ? Ddp::divisor(*reducer).value_or(1) : 1;
  Found found = {accumulation_.baseline_of(tensor, parameters, kColumns, predivisor)};
  if (parameters.empty()) return found;
  // If the last bucket travels exact, nothing here sees the backward pass end.
  const int64_t last = Ddp::entries_in_last_bucket(*reducer);
  if (last > 1 && std::cmp_greater_equal(last * tensor.element_size(), min_bytes)) {
    found.need = Ddp::is_sending_last_bucket(*reducer) ? Need::kAtOnce : Need::kLater;
  }
  return found;
}

// DDP sends a bucket from a C++ hook on the accumulator of one of its parameters.
std::shared_ptr<c10d::Reducer> DdpWatch::calling_reducer() {
  namespace autograd = torch::autograd;
  const auto node = autograd::get_current_node();
  auto* const accumulator = dynamic_cast<autograd::AccumulateGrad*>(node.get());
  if (accumulator == nullptr || std::ranges::none_of(accumulator->post_hooks(), [](auto& hook) {
        return dynamic_cast<autograd::utils::LambdaPostHook*>(hook.get()) != nullptr;
      })) {
    return nullptr;
  }
  const at::Tensor& parameter = accumulator->variable;
  if (const auto known = owners_.find(parameter.unsafeGetTensorImpl()); known != owners_.end()) {
    std::shared_ptr<c10d::Reducer> reducer = known->second.reducer.lock();
    if (reducer || !known->second.was_found) return reducer;
  }
  std::shared_ptr<c10d::Reducer> reducer = find_(parameter);
  for (const at::Tensor& own : reducer ? Ddp::parameters(*reducer) : at::TensorList(parameter)) {
    owners_.insert_or_assign(
        own.unsafeGetTensorImpl(),
        Owner{decltype(Owner::address)(own.getIntrusivePtr()), reducer, reducer != nullptr});
  }
  return reducer;
}

}  // namespace atomo::adapter
