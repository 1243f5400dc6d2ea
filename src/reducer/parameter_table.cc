#include "reducer/parameter_table.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/exchange_names.h"

namespace atomo {

Method ParameterTable::Row::method() const {
  if (warming_up()) return spec.method.exact();
  if (!is_auto(spec.method)) return spec.method;
  return progress.chosen.value_or(on_trial.value_or(spec.method.exact()));
}

uint32_t ParameterTable::add(ParameterSpec spec) {
  count_bytes(spec.dtype, spec.shape);  // Refuses a bad tensor now, and not in mid-exchange.
  const std::lock_guard lock(mutex_);
  has_feedback_ |= spec.method.options().feedback;
  rows_.push_back({std::move(spec)});
  return static_cast<uint32_t>(rows_.size() - 1);
}

void ParameterTable::replace(uint32_t parameter, ParameterSpec spec) {
  const std::lock_guard lock(mutex_);
  Row& row = rows_.at(parameter);
  if (row.spec == spec) return;
  has_feedback_ |= spec.method.options().feedback;
  if (spec.shape != row.spec.shape || spec.method != row.spec.method) {
    row.progress.chosen = row.on_trial = std::nullopt;
  }
  row.spec = std::move(spec);
  ++row.revision;
}

void ParameterTable::retype(uint32_t parameter, DType dtype) {
  ParameterSpec changed = spec(parameter);
  changed.dtype = dtype;
  replace(parameter, std::move(changed));
}

void ParameterTable::note_key(uint32_t parameter) {
  const std::lock_guard lock(mutex_);
  rows_.at(parameter).has_key = true;
}

void ParameterTable::clear(uint32_t parameter) {
  const std::lock_guard lock(mutex_);
  Row& row = rows_.at(parameter);
  row = {{"", {0}, DType::kFloat32, row.spec.method.exact()},
         row.revision + 1,
         {row.progress.step, std::nullopt, nullptr}};
}

ParameterSpec ParameterTable::spec(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return rows_.at(parameter).spec;
}

ParameterSpec ParameterTable::in_force(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const Row& row = rows_.at(parameter);
  ParameterSpec spec = row.spec;
  spec.method = row.method();
  spec.warmup_steps -= std::min(spec.warmup_steps, row.progress.step);
  return spec;
}

uint64_t ParameterTable::dense_bytes(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const ParameterSpec& spec = rows_.at(parameter).spec;
  return count_bytes(spec.dtype, spec.shape);
}

ParameterTable::Status ParameterTable::status(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  const Row& row = rows_.at(parameter);
  const bool automatic = is_auto(row.spec.method) && !row.warming_up();
  const std::optional<Method>& tuned = row.progress.chosen ? row.progress.chosen : row.on_trial;
  return {row.revision,
          row.progress.step,
          row.progress.residual != nullptr,
          automatic && !row.progress.chosen,
          !row.spec.unnamed || row.spec.method.options().feedback,
          row.spec.unnamed && !row.has_key,
          automatic && tuned ? tuned->options().family : Family::kDense};
}

uint32_t ParameterTable::size() const {
  const std::lock_guard lock(mutex_);
  return static_cast<uint32_t>(rows_.size());
}

bool ParameterTable::has_feedback() const {
  const std::lock_guard lock(mutex_);
  return has_feedback_;
}

void ParameterTable::choose(uint32_t parameter, const Method& method, bool settled) {
  const std::lock_guard lock(mutex_);
  Row& row = rows_.at(parameter);
  if (method != row.method()) ++row.revision;
  (settled ? row.progress.chosen : row.on_trial) = method;
}

Progress ParameterTable::progress(uint32_t parameter) const {
  const std::lock_guard lock(mutex_);
  return rows_.at(parameter).progress;
}

void ParameterTable::restore(uint32_t parameter, Progress progress) {
  const std::lock_guard lock(mutex_);
  Row& row = rows_.at(parameter);
  const Method before = row.method();
  if (row.spec.method.options().feedback && !progress.residual) {
    progress.residual = std::make_shared<SavedResidual>();
  }
  row.progress = std::move(progress);
  if (row.method() != before) ++row.revision;
}

std::shared_ptr<const SavedResidual> ParameterTable::take_residual(uint32_t parameter) {
  const std::lock_guard lock(mutex_);
  return std::exchange(rows_.at(parameter).progress.residual, nullptr);
}

void ParameterTable::note_route(uint32_t parameter, const Method& method, Exchange exchange) {
  const std::lock_guard lock(mutex_);
  LayerStats& stats = rows_.at(parameter).stats;
  const bool exact = is_exact(method);
  if (exact) {
    stats.variance = 0;
  } else if (stats.method != method.str()) {
    stats.variance.reset();
  }
  stats.method = exact ? "dense" : method.str();
  stats.exchange = name_of(exchange);
}

void ParameterTable::note_error(uint32_t parameter, const CodingError& error) {
  const std::lock_guard lock(mutex_);
  const double variance = error.squared_error / error.squared_norm;
  if (std::isfinite(variance)) rows_.at(parameter).stats.variance = variance;
}

void ParameterTable::count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes) {
  const std::lock_guard lock(mutex_);
  Row& row = rows_.at(parameter);
  if (++row.progress.step == row.spec.warmup_steps) ++row.revision;
  steps_ = std::max(steps_, ++row.stats.steps);
  row.stats.dense_bytes += dense_bytes;
  row.stats.payload_bytes += payload_bytes;
  // An exact layer's ratio is 1, although its payload is padded.
  row.stats.ratio = row.stats.method == "dense" || payload_bytes == 0
                        ? 1
                        : static_cast<double>(dense_bytes) / static_cast<double>(payload_bytes);
  totals_.dense_bytes += dense_bytes;
  totals_.payload_bytes += payload_bytes;
}

void ParameterTable::count(const Totals& totals) {
  const std::lock_guard lock(mutex_);
  totals_ += totals;
}

Stats ParameterTable::stats() const {
  const std::lock_guard lock(mutex_);
  Stats stats;
  stats += totals_;
  for (const Row& row : rows_) {
    LayerStats& layer = stats.layers.emplace_back(row.stats);
    layer.name = row.spec.name;
    layer.shape = row.spec.shape;
    layer.dtype = row.spec.dtype;
    if (layer.method.empty()) layer.method = row.spec.method.str();
    stats.steps = std::max(stats.steps, layer.steps);
  }
  return stats;
}

uint64_t ParameterTable::steps() const {
  const std::lock_guard lock(mutex_);
  return steps_;
}

void ParameterTable::note_link(const LinkFacts& link) {
  const std::lock_guard lock(mutex_);
  link_ = link;
}

LinkFacts ParameterTable::link() const {
  const std::lock_guard lock(mutex_);
  return link_;
}

}  // namespace atomo
