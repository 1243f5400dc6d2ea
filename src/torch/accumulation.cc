#include "torch/accumulation.h"

#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/graph_task.h>
#include <torch/csrc/autograd/variable.h>

#include <algorithm>
#include <atomic>

#include "torch/devices.h"
#include "torch/tensors.h"

namespace atomo::adapter {

// Follows one parameter's gradient from an exchange to the next.
class Accumulation::Watched {
 public:
  class Hook;

  explicit Watched(const at::Tensor& parameter) : parameter_(parameter.getIntrusivePtr()) {}

  void before_adding(const at::Tensor& parameter) {
    const c10::AutoGradMode no_grad(false);
    adding_task_ = torch::autograd::get_current_graph_task_id();
    if (std::exchange(is_as_exchanged_, false)) return keep_if_any(parameter);
    fit_or_drop(parameter);
  }

  // Returns what the gradient held after the last exchange, over `predivisor`, if it has been left
  // there.
  std::optional<EarlierGradient> before_exchange(const at::Tensor& parameter,
                                                 const at::Tensor& bucket, int predivisor,
                                                 bool training) {
    // A gradient that is a view of the bucket has been divided with it. Multiplying it again would
    // not give the other ranks' bits, so their copies are divided too.
    const bool is_divided = has_dense_gradient(parameter) && parameter.grad().is_alias_of(bucket);
    const auto divide_copy = [&] {
      if (earlier_ && predivisor != 1) earlier_->reals.div_(predivisor);
    };
    // The copy has the gradient's scale while the two are compared, and the bucket's afterwards.
    if (is_divided) divide_copy();
    // This rank may not have used the parameter since the last exchange, or not in this pass.
    // Reentrant checkpointing can look like the latter, and there a fit does no harm.
    if (training && is_as_exchanged_) {
      keep_if_any(parameter);
    } else if (training && adding_task_ < torch::autograd::get_current_graph_task_id()) {
      fit_or_drop(parameter);
    }
    if (!is_divided) divide_copy();
    if (!training || !has_dense_gradient(parameter)) earlier_.reset();
    is_as_exchanged_ = true;
    parameter_version_ = parameter._version();
    gradient_version_ = parameter.grad().defined() ? parameter.grad()._version() : 0;
    return std::exchange(earlier_, std::nullopt);
  }

  void keep_without_looking() { looks_ = false; }

  // Passes that ran with no hook have changed the gradient unseen.
  void forget_last_exchange() {
    is_as_exchanged_ = false;
    earlier_.reset();
  }

  std::atomic<bool> has_hook = false;

 private:
  static bool has_dense_gradient(const at::Tensor& parameter) {
    const at::Tensor& gradient = parameter.grad();
    return gradient.defined() && gradient.layout() == at::kStrided && gradient.numel() > 0 &&
           gradient.sizes() == parameter.sizes() && !is_capturing(gradient.device());
  }

  static bool is_zero(const at::Tensor& values) {
    return values.count_nonzero().item<int64_t>() == 0;
  }

  void keep_if_any(const at::Tensor& parameter) {
    if (!has_dense_gradient(parameter) || (looks_ && was_zeroed(parameter))) return;
    earlier_.emplace(parameter, parameter.grad());
  }

  // A pass under no_sync has come between, and the script may have changed the sum since.
  void fit_or_drop(const at::Tensor& parameter) {
    if (!earlier_ || !has_dense_gradient(parameter)) return earlier_.reset();
    earlier_->fit(parameter.grad());
    // A gradient that was discarded is no sign of accumulation.
    if (looks_ && is_zero(earlier_->factor)) earlier_.reset();
  }

  // Only the values tell zero_grad(set_to_none=False) from clipping, and reading them costs a pass,
  // and on a GPU a wait. So they are read once for each history that the version counters show.
  bool was_zeroed(const at::Tensor& parameter) {
    constexpr size_t kMostHistories = 8;
    constexpr int64_t kSamples = 64;
    constexpr int64_t kOptimizerHasStepped = std::numeric_limits<int64_t>::min();
    const at::Tensor& gradient = parameter.grad();
    const int64_t history = parameter._version() != parameter_version_
                                ? kOptimizerHasStepped
                                : gradient._version() - gradient_version_;
    if (zeroing_histories_.size() < kMostHistories &&
        std::ranges::count(zeroing_histories_, history) == 0) {
      if (!is_zero(gradient)) return false;
      zeroing_histories_.push_back(history);
      return true;
    }
    // A script can get round the counters, through `.data`. On the CPU, a few entries show that.
    if (!gradient.is_cpu() || !gradient.is_non_overlapping_and_dense()) return true;
    const int64_t stride = gradient.numel() / kSamples | 1;
    return is_zero(gradient.as_strided({(gradient.numel() - 1) / stride + 1}, {stride}));
  }

  // This also keeps the address, which is a key, from being used again.
  c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl> parameter_;
  bool is_as_exchanged_ = false;  // No backward pass has added to it since the last exchange.
  bool looks_ = true;
  int64_t adding_task_ = -1;  // This numbers the last backward pass that added to it.
  int64_t parameter_version_ = 0;
  int64_t gradient_version_ = 0;
  std::vector<int64_t> zeroing_histories_;
  std::optional<EarlierGradient> earlier_;
};

// An accumulator owns its hooks, and may outlive the state or end before it.
class Accumulation::Watched::Hook final : public torch::autograd::FunctionPreHook {
 public:
  explicit Hook(const std::shared_ptr<Watched>& watched) : watched_(watched) {}

  ~Hook() override {
    if (const auto watched = watched_.lock()) watched->has_hook = false;
  }

  torch::autograd::variable_list operator()(
      const torch::autograd::variable_list& gradients) override {
    if (const auto watched = watched_.lock()) {
      watched->before_adding(at::Tensor(watched->parameter_.lock()));
    }
    return gradients;
  }

 private:
  std::weak_ptr<Watched> watched_;
};

Accumulation::Accumulation() = default;
Accumulation::~Accumulation() = default;

void Accumulation::connect(StoreVote vote, Warn warn) {
  vote_.emplace(std::move(vote));
  warn_ = std::move(warn);
}

const std::shared_ptr<Accumulation::Watched>& Accumulation::watched(const at::Tensor& parameter) {
  std::shared_ptr<Watched>& found = watched_[parameter.unsafeGetTensorImpl()];
  if (!found) found = std::make_shared<Watched>(parameter);
  return found;
}

void Accumulation::watch(const at::Tensor& parameter) {
  const std::shared_ptr<Watched>& own = watched(parameter);
  if (own->has_hook) return;
  if (const auto accumulator = torch::autograd::impl::try_get_grad_accumulator(parameter)) {
    own->has_hook = true;
    own->forget_last_exchange();
    accumulator->add_pre_hook(std::make_unique<Watched::Hook>(own));
  }
}

void Accumulation::before_adding(const at::Tensor& parameter) {
  watched(parameter)->before_adding(parameter);
}

std::shared_ptr<Baseline> Accumulation::baseline_of(const at::Tensor& bucket,
                                                    at::TensorList parameters,
                                                    std::optional<int64_t> columns,
                                                    int predivisor) {
  const c10::AutoGradMode no_grad(false);
  // A rank that has joined sends zeros, from outside any backward pass.
  const bool training = torch::autograd::get_current_graph_task_id() >= 0;
  std::shared_ptr<Baseline> baseline;
  const auto make = [&] {
    if (baseline) return;
    baseline = std::make_shared<Baseline>(bucket, columns.value_or(parameters.size()), training);
  };
  if (has_begun_ && columns) make();
  int64_t first = 0;
  for (int64_t layer = 0; layer < std::ssize(parameters); ++layer) {
    const at::Tensor& parameter = parameters[layer];
    if (const auto own = watched_.find(parameter.unsafeGetTensorImpl()); own != watched_.end()) {
      if (has_begun_) {
        make();
        own->second->keep_without_looking();
      }
      if (auto earlier = own->second->before_exchange(parameter, bucket, predivisor, training)) {
        make();
        baseline->set(layer, first, *std::move(earlier));
      }
    }
    first += reals_in(parameter);
  }
  ++calls_;
  if (baseline && !has_begun_) try_to_begin();
  return has_begun_ ? baseline : nullptr;
}

void Accumulation::try_to_begin() {
  has_begun_ = vote_.value().passes(calls_);
  if (has_begun_) {
    warn_(
        "this backward pass adds to gradients that were averaged already, so every micro-batch "
        "crosses the link. Atomo codes only what each one adds, and keeps a copy of the gradients "
        "for that. Run all but the last under model.no_sync() to save the traffic and the copy.");
  } else if (!std::exchange(told_of_lost_vote_, true)) {
    warn_(
        "this backward pass adds to gradients that were averaged already, but some other rank's "
        "does not, or is late. Until all ranks accumulate alike, Atomo codes the running sum again "
        "at each micro-batch, and its noise grows. Run all but the last under model.no_sync().");
  }
}

}  // namespace atomo::adapter
