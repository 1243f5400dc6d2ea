#include "reducer/variance_guard.h"

#include <utility>

namespace atomo {
namespace {

// One step is sampled in every period. One divides the other, so that a bucket's layers are sampled
// in the same calls.
constexpr uint64_t kFragilePeriod = 7;
constexpr uint64_t kPeriod = 63;

// Returns whether `index` is the one that is picked from its run of `length`. At a fixed place in
// the run, samples would keep meeting the same micro-batch, or the same one of several tensors that
// share a number. Multiples of the golden ratio fall in step with no such cycle.
bool is_picked(uint64_t index, uint64_t length) {
  const uint64_t fraction = (index / length * 0x9e3779b97f4a7c15U) >> 32;
  return index % length == (fraction * length) >> 32;
}

bool is_sampled(uint64_t step, Family family) {
  return is_picked(step, kFragilePeriod) &&
         (is_fragile(family) || is_picked(step / kFragilePeriod, kPeriod / kFragilePeriod));
}

// Ranks exchange doubles, which hold every count below this limit.
double as_number(uint64_t step) { return static_cast<double>(step % (uint64_t{1} << 53)); }

}  // namespace

bool VarianceGuard::has_count(uint32_t parameter, const ParameterTable::Status& status) const {
  const auto found = counts_.find(parameter);
  return found != counts_.end() && (found->second.revision == status.revision ||
                                    found->second.method == table_.in_force(parameter).method);
}

bool VarianceGuard::is_due(uint32_t parameter, const ParameterTable::Status& status) const {
  if (status.tuned == Family::kDense) return false;
  return !has_count(parameter, status) || is_sampled(counts_.at(parameter).next_step, status.tuned);
}

void VarianceGuard::count(const Slot& slot, const ParameterTable::Status& status) {
  if (status.tuned == Family::kDense) return forget(slot.parameter);
  if (!has_count(slot.parameter, status)) return new_.push_back(slot);
  Count& count = counts_.at(slot.parameter);
  count.revision = status.revision;
  if (is_sampled(count.next_step++, status.tuned)) due_.push_back(slot);
}

void VarianceGuard::agree_on_steps() {
  std::vector<double> own;
  own.reserve(new_.size());
  for (const Slot& slot : new_) own.push_back(as_number(table_.status(slot.parameter).step));
  const std::vector<double> agreed = gather_numbers(link_, own).front();
  auto step = agreed.begin();
  for (const Slot& slot : std::exchange(new_, {})) {
    const ParameterTable::Status status = table_.status(slot.parameter);
    counts_.insert_or_assign(slot.parameter,
                             Count{static_cast<uint64_t>(*step++),
                                   table_.in_force(slot.parameter).method, status.revision});
    count(slot, status);
  }
}

std::vector<uint32_t> VarianceGuard::review(Collective collective, const std::byte* input) {
  if (!new_.empty()) agree_on_steps();
  if (due_.empty()) return {};
  const std::vector<Slot> slots = std::exchange(due_, {});
  std::vector<double> own = sample_variances(link_, collective, table_, slots, input);
  for (const Slot& slot : slots) own.push_back(as_number(table_.status(slot.parameter).step));
  const std::vector<std::vector<double>> all = gather_numbers(link_, own);
  std::vector<Slot> beyond;
  std::vector<uint32_t> parameters;
  for (size_t i = 0; i < slots.size(); ++i) {
    // A checkpoint may have been loaded since, and a run that began with it would not sample here.
    const auto step = static_cast<uint64_t>(all.front()[slots.size() + i]);
    counts_.at(slots[i].parameter).next_step = step + 1;
    if (!is_sampled(step, table_.status(slots[i].parameter).tuned)) continue;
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
