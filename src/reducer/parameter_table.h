#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "atomo/method.h"
#include "atomo/stats.h"
#include "codec/residual.h"

namespace atomo {

struct ParameterSpec {
  std::string name;
  Shape shape;
  DType dtype = DType::kFloat32;
  Method method;
  uint64_t warmup_steps = 0;  ///< Its first steps, which travel exact.
  /// Whether a UnnamedTensors numbered it. Then it may be no gradient, and once the ranks have
  /// disagreed on a call, they may know it by different numbers.
  bool unnamed = false;

  bool operator==(const ParameterSpec&) const = default;
};

/// What a checkpoint holds of one parameter.
struct Progress {
  uint64_t step = 0;
  std::optional<Method> chosen;  ///< What `auto` has settled on.
  std::shared_ptr<const SavedResidual> residual;
};

/// All that outlives a step, kept by parameter because buckets come and go. Any thread may use it.
/// Residuals alone lie with a reducer, in its engine's memory, and only pass through here.
class ParameterTable {
 public:
  struct Status {
    uint64_t revision;  ///< Changes with the spec, and with the method in force.
    uint64_t step;      ///< Selects the random words of the parameter's next step.
    bool restored;      ///< Whether a residual waits for `take_residual`.
    bool undecided;     ///< Whether it is past its warm-up, and `auto` has yet to settle.
    bool is_gradient;   ///< Whether it was declared, or has feedback.
  };

  /// Returns the parameter's number, which counts from 0 and keys its random words.
  uint32_t add(ParameterSpec spec);
  /// The step count and the statistics carry on.
  void replace(uint32_t parameter, ParameterSpec spec);
  void retype(uint32_t parameter, DType dtype);
  ParameterSpec spec(uint32_t parameter) const;
  /// The spec of its next step: with the method in force, and the warm-up steps that are left.
  ParameterSpec in_force(uint32_t parameter) const;
  uint64_t dense_bytes(uint32_t parameter) const;
  Status status(uint32_t parameter) const;
  uint32_t size() const;
  bool has_feedback() const;

  /// Puts a method in the place of `auto`: on trial, or for good.
  void choose(uint32_t parameter, const Method& method, bool settled);

  /// Its residual is the one last restored, unless a reducer has taken that.
  Progress progress(uint32_t parameter) const;
  void restore(uint32_t parameter, Progress progress);
  std::shared_ptr<const SavedResidual> take_residual(uint32_t parameter);

  void note_route(uint32_t parameter, const Method& method, Exchange exchange);
  void note_error(uint32_t parameter, const CodingError& error);
  void count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes);
  void count(const Totals& totals);
  /// Layers are in the order of their numbers.
  Stats stats() const;

 private:
  struct Row {
    ParameterSpec spec;
    uint64_t revision = 0;
    Progress progress = {};
    std::optional<Method> on_trial = {};
    LayerStats stats = {};

    bool warming_up() const { return progress.step < spec.warmup_steps; }
    bool is_auto() const { return spec.method.options().family == Family::kAuto; }
    Method method() const;
  };

  mutable std::mutex mutex_;
  std::vector<Row> rows_;
  bool has_feedback_ = false;
  Totals totals_;
};

}  // namespace atomo
