#include "reducer/variance_guard.h"

#include <utility>

namespace atomo {
namespace {

// Both are odd, so that they do not keep meeting the same micro-batch of an accumulation. One
// divides the other, so that a bucket's layers are sampled in the same calls.
constexpr uint64_t kFragilePeriod = 7;
constexpr uint64_t kPeriod = 63;

bool is_sampled(uint64_t step, Family family) {
  return step % (is_fragile(family) ? kFragilePeriod : kPeriod) == 0;
}

}  // namespace

bool VarianceGuard::is_due(uint32_t parameter, const ParameterTable::Status& status) const {
  if (status.tuned == Family::kDense) return false;
  const auto next = next_steps_.find(parameter);
  return next == next_steps_.end() || is_sampled(next->second, status.tuned);
}

void VarianceGuard::count(const Slot& slot, const ParameterTable::Status& status) {
  if (status.tuned == Family::kDense) return forget(slot.parameter);
  const auto next = next_steps_.find(slot.parameter);
  if (next == next_steps_.end()) {
    new_.push_back(slot);
  } else if (is_sampled(next->second++, status.tuned)) {
    due_.push_back(slot);
  }
}

void VarianceGuard::agree_on_steps() {
  std::vector<double> own;
  own.reserve(new_.size());
  for (const Slot& slot : new_) {
    own.push_back(static_cast<double>(table_.status(slot.parameter).step % kPeriod));
  }
  const std::vector<double> agreed = gather_numbers(link_, own).front();
  auto step = agreed.begin();
  for (const Slot& slot : std::exchange(new_, {})) {
    next_steps_[slot.parameter] = static_cast<uint64_t>(*step++);
    count(slot, table_.status(slot.parameter));
  }
}

std::vector<uint32_t> VarianceGuard::review(Collective collective, const std::byte* input) {
  if (!new_.empty()) agree_on_steps();
  if (due_.empty()) return {};
  const std::vector<Slot> slots = std::exchange(due_, {});
  const std::vector<std::vector<double>> all =
      gather_numbers(link_, sample_variances(link_, collective, table_, slots, input));
  std::vector<Slot> beyond;
  std::vector<uint32_t> parameters;
  for (size_t i = 0; i < slots.size(); ++i) {
    if (mean_of_finite(all, i) > table_.spec(slots[i].parameter).method.options().variance) {
      beyond.push_back(slots[i]);
      parameters.push_back(slots[i].parameter);
    }
  }
  if (!beyond.empty()) move(collective, beyond, input);
  return parameters;
}

// Each layer takes the fewest bytes within its bound, but no fragile method and not its old one.
void VarianceGuard::move(Collective collective, std::span<const Slot> slots,
                         const std::byte* input) {
  const std::vector<std::vector<Trial>> layers =
      try_methods(link_, collective, table_, slots, input, 1);
  std::vector<double> own;
  for (const std::vector<Trial>& trials : layers) {
    for (const Trial& trial : trials) own.push_back(trial.variance());
  }
  const std::vector<std::vector<double>> all = gather_numbers(link_, own);
  size_t next = 0;
  for (size_t i = 0; i < slots.size(); ++i) {
    const uint32_t parameter = slots[i].parameter;
    const double bound = table_.spec(parameter).method.options().variance;
    const Method old = table_.in_force(parameter).method;
    const Trial* best = &layers[i].front();  // This is `dense`.
    for (const Trial& trial : layers[i]) {
      const bool within = mean_of_finite(all, next++) <= bound;
      if (within && trial.wire_bytes < best->wire_bytes && trial.method != old &&
          !is_fragile(trial.method.options().family)) {
        best = &trial;
      }
    }
    table_.choose(parameter, best->method, !table_.status(parameter).undecided);
  }
}

}  // namespace atomo
