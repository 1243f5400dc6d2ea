#include "reducer/ledger.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/exchange_names.h"

namespace atomo {

Method Ledger::Account::method() const {
  if (warming_up()) return spec.method.exact();
  if (!is_auto()) return spec.method;
  return progress.chosen.value_or(on_trial.value_or(spec.method.exact()));
}

uint32_t Ledger::add(ParameterSpec spec) {
  count_bytes(spec.dtype, spec.shape);  // Refuses a bad tensor now, and not in mid-exchange.
  const std::lock_guard lock(mutex_);
  has_feedback_ |= spec.method.options().feedback;
  accounts_.push_back({std::move(spec)});
  return static_cast<uint32_t>(accounts_.size() - 1);
}

void Ledger::replace(uint32_t parameter, ParameterSpec spec) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  if (account.spec == spec) return;
  has_feedback_ |= spec.method.options().feedback;
  if (spec.shape != account.spec.shape || spec.method != account.spec.method) {
    account.progress.chosen = account.on_trial = std::nullopt;
  }
  account.spec = std::move(spec);
  ++account.revision;
}

void Ledger::retype(uint32_t parameter, DType dtype) {
  ParameterSpec changed = spec(parameter);
  changed.dtype = dtype;
  replace(parameter, std::move(changed));
}

ParameterSpec Ledger::spec(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return accounts_.at(parameter).spec;
}

ParameterSpec Ledger::in_force(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const Account& account = accounts_.at(parameter);
  ParameterSpec spec = account.spec;
  spec.method = account.method();
  spec.warmup_steps -= std::min(spec.warmup_steps, account.progress.step);
  return spec;
}

uint64_t Ledger::dense_bytes(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const ParameterSpec& spec = accounts_.at(parameter).spec;
  return count_bytes(spec.dtype, spec.shape);
}

Ledger::Mark Ledger::mark(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const Account& account = accounts_.at(parameter);
  return {account.revision, account.progress.step, account.progress.residual != nullptr,
          account.is_auto() && !account.progress.chosen && !account.warming_up(),
          !account.spec.catalogued || account.spec.method.options().feedback};
}

uint32_t Ledger::size() const {
  const std::lock_guard lock(mutex_);
  return static_cast<uint32_t>(accounts_.size());
}

bool Ledger::has_feedback() const {
  const std::lock_guard lock(mutex_);
  return has_feedback_;
}

void Ledger::choose(uint32_t parameter, const Method& method, bool settled) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  if (method != account.method()) ++account.revision;
  (settled ? account.progress.chosen : account.on_trial) = method;
}

Progress Ledger::progress(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return accounts_.at(parameter).progress;
}

void Ledger::restore(uint32_t parameter, Progress progress) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  const Method before = account.method();
  if (!account.spec.method.options().feedback) {
    progress.residual = nullptr;
  } else if (!progress.residual) {
    progress.residual = std::make_shared<SavedResidual>();
  }
  account.progress = std::move(progress);
  if (account.method() != before) ++account.revision;
}

std::shared_ptr<const SavedResidual> Ledger::take_residual(uint32_t parameter) {
  const std::lock_guard lock(mutex_);
  return std::exchange(accounts_.at(parameter).progress.residual, nullptr);
}

void Ledger::note_route(uint32_t parameter, const Method& method, Exchange exchange) {
  const std::lock_guard lock(mutex_);
  LayerStats& stats = accounts_.at(parameter).stats;
  const bool exact = method.options().family == Family::kDense;
  if (exact) {
    stats.variance = 0;
  } else if (stats.method != method.str()) {
    stats.variance.reset();
  }
  stats.method = exact ? "dense" : method.str();
  stats.exchange = name_of(exchange);
}

void Ledger::note_error(uint32_t parameter, const CodingError& error) {
  const std::lock_guard lock(mutex_);
  const double variance = error.squared_error / error.squared_norm;
  if (std::isfinite(variance)) accounts_.at(parameter).stats.variance = variance;
}

void Ledger::count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes) {
  const std::lock_guard lock(mutex_);
  Account& account = accounts_.at(parameter);
  if (++account.progress.step == account.spec.warmup_steps) ++account.revision;
  ++account.stats.steps;
  account.stats.dense_bytes += dense_bytes;
  account.stats.payload_bytes += payload_bytes;
  // An exact layer's padding is no news.
  account.stats.ratio = account.stats.method == "dense" || payload_bytes == 0
                            ? 1
                            : static_cast<double>(dense_bytes) / static_cast<double>(payload_bytes);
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
