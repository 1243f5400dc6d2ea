#include "reducer/ledger.h"

#include <algorithm>

#include "core/exchange_names.h"

namespace atomo {

uint32_t Ledger::add(ParameterSpec spec) {
  const std::lock_guard lock(mutex_);
  accounts_.push_back({std::move(spec), {0, 0}, {}});
  return static_cast<uint32_t>(accounts_.size() - 1);
}

void Ledger::replace(uint32_t parameter, ParameterSpec spec) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  if (account.spec == spec) return;
  account.spec = std::move(spec);
  ++account.mark.revision;
}

ParameterSpec Ledger::spec(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return accounts_.at(parameter).spec;
}

Ledger::Mark Ledger::mark(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return accounts_.at(parameter).mark;
}

void Ledger::set_step(uint32_t parameter, uint64_t step) {
  const std::lock_guard lock(mutex_);
  accounts_.at(parameter).mark.step = step;
}

uint32_t Ledger::size() const {
  const std::lock_guard lock(mutex_);
  return static_cast<uint32_t>(accounts_.size());
}

void Ledger::note_route(uint32_t parameter, const Method& method, Exchange exchange) {
  const std::lock_guard lock(mutex_);
  LayerStats& stats = accounts_.at(parameter).stats;
  stats.method = method.options().family == Family::kDense ? "dense" : method.str();
  stats.exchange = name_of(exchange);
}

void Ledger::count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  ++account.mark.step;
  ++account.stats.steps;
  account.stats.dense_bytes += dense_bytes;
  account.stats.payload_bytes += payload_bytes;
  totals_.dense_bytes += dense_bytes;
  totals_.payload_bytes += payload_bytes;
}

void Ledger::count(const Totals& totals) {
  const std::lock_guard lock(mutex_);
  totals_ += totals;
}

Stats Ledger::stats() const {
  const std::lock_guard lock(mutex_);
  Stats stats;
  stats += totals_;
  for (const Account& account : accounts_) {
    LayerStats& layer = stats.layers.emplace_back(account.stats);
    layer.name = account.spec.name;
    layer.shape = account.spec.shape;
    layer.dtype = account.spec.dtype;
    if (layer.method.empty()) layer.method = account.spec.method.str();
    stats.steps = std::max(stats.steps, layer.steps);
  }
  return stats;
}

}  // namespace atomo
