#include "reducer/named_tensors.h"

#include <utility>

#include "collective/agreement.h"

namespace atomo {

void NamedTensors::all_reduce(Reducer& reducer, std::span<const Item> items, std::byte* base,
                              const Combine& combine) {
  std::vector<Slot> slots;
  std::vector<size_t> added;
  for (const auto& [tensor, offset] : items) {
    const auto found = known_.find(tensor.name);
    const bool is_new = found == known_.end() || found->second.shape != tensor.shape ||
                        found->second.dtype != tensor.dtype;
    if (is_new) added.push_back(slots.size());
    if (!is_new) follow_operation(reducer, found->second, combine.saturate);
    slots.push_back({is_new ? take_number(tensor) : found->second.number, offset});
  }
  reducer.end_step();
  try {
    reducer.all_reduce(slots, base, base, combine);
  } catch (const Disagreement&) {
    for (const size_t index : added) {
      table_.clear(slots[index].parameter);
      free_.insert(slots[index].parameter);
    }
    throw;
  }
  for (const size_t index : added) {
    const Declaration& tensor = items[index].tensor;
    forget(&reducer, tensor.name);
    known_[tensor.name] = {slots[index].parameter, tensor.shape, tensor.dtype, combine.saturate};
  }
}

bool NamedTensors::forget(Reducer* reducer, const std::string& name) {
  const auto node = known_.extract(name);
  if (!node) return false;
  if (reducer != nullptr) reducer->forget(node.mapped().number);
  table_.clear(node.mapped().number);
  free_.insert(node.mapped().number);
  return true;
}

void NamedTensors::restore(const Declaration& tensor) {
  const uint32_t number = table_.add(specify(tensor, method_));
  if (tensor.name.empty()) {
    free_.insert(number);
  } else {
    known_[tensor.name] = {number, tensor.shape, tensor.dtype};
  }
}

void NamedTensors::follow_operation(Reducer& reducer, Known& known, bool is_mean) {
  if (std::exchange(known.was_mean, is_mean).value_or(is_mean) == is_mean) return;
  this_job::wait_for_earlier(this_job::Milestone::kDone);  // They have yet to count their steps.
  Progress progress = table_.progress(known.number);
  if (!progress.residual) progress.residual = reducer.save_residual(known.number);
  if (!progress.residual) return;
  reducer.forget(known.number);
  table_.restore(known.number, std::move(progress));
}

uint32_t NamedTensors::take_number(const Declaration& tensor) {
  if (free_.empty()) return table_.add(specify(tensor, method_));
  const uint32_t number = free_.extract(free_.begin()).value();
  table_.replace(number, specify(tensor, method_));
  return number;
}

}  // namespace atomo
