#include "torch/hook_state.h"

#include "core/method_lookup.h"
#include "torch/sparse.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

Shape real_shape(const at::Tensor& parameter) {
  Shape shape = parameter.sizes().vec();
  if (parameter.is_complex()) {
    if (shape.empty()) shape.push_back(1);
    shape.back() *= 2;
  }
  return shape;
}

// DDP lays a gradient out as its parameter is: channels_last, say.
bool is_permuted(const at::Tensor& parameter) {
  return !parameter.is_complex() && !parameter.is_contiguous() &&
         parameter.is_non_overlapping_and_dense();
}

}  // namespace

HookState::HookState(Method method, uint64_t seed, uint64_t warmup_steps)
    : method_(std::move(method)),
      warmup_steps_(warmup_steps),
      session_({.seed = seed, .measure_variance = true}) {
  session_.make_expendable();  // DDP waits for every bucket, unless the backward pass fails.
}

uint32_t HookState::declare(const at::Tensor& parameter, const std::string& name,
                            const Method& method, Role role) {
  if (const auto found = known_.find(parameter.unsafeGetTensorImpl()); found != known_.end()) {
    return found->second.number;
  }
  const at::Tensor reals =
      parameter.is_complex() ? at::view_as_real(parameter.detach()) : parameter;
  const ParameterSpec spec =
      specify({name, real_shape(parameter), dtype_of(reals), role}, method, warmup_steps_);
  const uint32_t number = session_.table().add(spec);
  known_.emplace(
      parameter.unsafeGetTensorImpl(),
      Known{decltype(Known::address)(parameter.getIntrusivePtr()), number, reals.scalar_type(),
            spec.method.needs_shape(), atomo::is_exact(spec.method)});
  return number;
}

const HookState::Known& HookState::known_in_bucket(const at::Tensor& parameter,
                                                   const at::Tensor& buffer) {
  const uint32_t number = declare(parameter, "", method_, Role::kParameter);
  Known& known = known_.at(parameter.unsafeGetTensorImpl());
  // A wrapper around the hook may have cast the bucket.
  if (known.bucket_type != buffer.scalar_type()) {
    session_.table().retype(number, dtype_of(buffer));
    known.bucket_type = buffer.scalar_type();
  }
  return known;
}

FuturePtr HookState::reduce(const c10d::GradBucket& bucket, c10::IValue result,
                            std::optional<int> divisor, const void* model) {
  const at::Tensor& buffer = bucket.getBuffer();
  JobRequest request = buffer.is_sparse() ? JobRequest{{buffer}, {}, sparse_job(bucket, divisor)}
                                          : dense_request(bucket, divisor);
  request.result = std::move(result);
  request.series = bucket.getIndex();
  request.need = bucket.isLast() ? Need::kAtOnce : Need::kLater;
  FuturePtr future = session_.submit(std::move(request)).future;
  // Where models share a state, one's last bucket need not end the step of the others.
  if (first_model_ == nullptr) first_model_ = model;
  has_one_model_ &= model != nullptr && model == first_model_;
  if (has_one_model_ && bucket.isLast()) session_.end_step();
  return future;
}

JobRequest HookState::dense_request(const c10d::GradBucket& bucket, std::optional<int> divisor) {
  const at::Tensor& buffer = bucket.getBuffer();
  std::vector<at::Tensor> parameters = bucket.getParameters();
  std::vector<Slot> slots(parameters.size());
  int64_t left = buffer.numel();
  bool reorder = false;
  for (size_t i = parameters.size(); i-- > 0;) {
    left -= reals_in(parameters[i]);
    const Known& known = known_in_bucket(parameters[i], buffer);
    slots[i] = {known.number, left * buffer.element_size()};
    if (!known.is_exact) accumulation_.watch(parameters[i]);
    reorder |= known.needs_shape && is_permuted(parameters[i]);
  }
  if (left != 0 || !buffer.is_contiguous()) {
    refuse("a bucket has ", buffer.numel(),
           " entries; it must be contiguous, and hold exactly its parameters' ",
           buffer.numel() - left);
  }

  std::shared_ptr<Baseline> baseline = accumulation_.baseline_of(buffer, parameters);
  if (!reorder) parameters.clear();
  const bool may_overlap = !baseline;  // Its checksums take a second call of the reducer.
  Job job = [this, buffer, divisor, baseline = std::move(baseline), slots = std::move(slots),
             parameters = std::move(parameters)](Reducer& reducer) {
    const int size = reducer.size();
    if (baseline) baseline->subtract(reducer);
    if (parameters.empty()) {
      reducer.all_reduce(slots, bytes_of(buffer), bytes_of(buffer), Combine::mean(size));
    } else {
      reduce_reordered(reducer, buffer, parameters, slots);
    }
    // A rank that has joined still averages shards for the others, and does not know the divisor.
    // So all divide by the group's size, and those that know better correct their own result.
    if (divisor && *divisor != size) {
      // That is still a mean, so it stops at the dtype's limit.
      const at::Tensor corrected = buffer.mul(static_cast<double>(size) / *divisor).nan_to_num_();
      buffer.copy_(corrected.where(buffer.isfinite(), buffer));
    }
    if (baseline) baseline->add_back(divisor.value_or(size));
  };
  return {{buffer}, {}, std::move(job), 0, may_overlap};
}

void HookState::reduce_reordered(Reducer& reducer, const at::Tensor& buffer,
                                 const std::vector<at::Tensor>& parameters,
                                 std::span<const Slot> slots) {
  this_job::wait_for_earlier(this_job::Milestone::kDone);  // They may still use the room.
  const auto num_bytes = static_cast<int64_t>(buffer.nbytes());
  at::Tensor& room = reordered_[reducer.engine().stream_in_use()];
  if (!room.defined() || room.numel() < num_bytes || room.device() != buffer.device()) {
    room = at::empty({num_bytes}, buffer.options().dtype(at::kByte));
  }
  const at::Tensor scratch = room.narrow(0, 0, num_bytes).view(buffer.scalar_type());
  const auto for_each_layer = [&](const auto& copy) {
    for (size_t i = 0; i < slots.size(); ++i) {
      const int64_t first = slots[i].offset / buffer.element_size();
      const at::Tensor stored = buffer.narrow(0, first, reals_in(parameters[i]));
      const at::Tensor plain = scratch.narrow(0, first, stored.numel());
      // Any other layer stays in memory order, as its residual does whatever bucket it is in.
      if (is_permuted(parameters[i]) &&
          session_.table().spec(slots[i].parameter).method.needs_shape()) {
        copy(stored.as_strided(parameters[i].sizes(), parameters[i].strides()),
             plain.view(parameters[i].sizes()));
      } else {
        copy(stored, plain);
      }
    }
  };
  for_each_layer([](const at::Tensor& stored, const at::Tensor& plain) { plain.copy_(stored); });
  reducer.all_reduce(slots, bytes_of(scratch), bytes_of(scratch), Combine::mean(reducer.size()));
  for_each_layer([](const at::Tensor& stored, const at::Tensor& plain) { stored.copy_(plain); });
}

// A sparse gradient is small already, and travels exact.
Job HookState::sparse_job(const c10d::GradBucket& bucket, std::optional<int> divisor) {
  const uint32_t number = declare(bucket.getParameters().at(0), "", method_, Role::kExact);
  return [this, gradient = bucket.getBuffer(), number, divisor](Reducer& reducer) {
    const uint64_t num_bytes = gradient._values().nbytes() + gradient._indices().nbytes();
    gradient.copy_(sparse_mean(reducer, gradient, divisor.value_or(reducer.size())));
    ParameterTable& table = session_.table();
    if (table.status(number).undecided) table.choose(number, method_.exact(), true);
    table.note_route(number, method_.exact(), Exchange::kAllGather);
    table.count_step(number, num_bytes, num_bytes);
  };
}

}  // namespace atomo::adapter
