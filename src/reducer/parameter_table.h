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
#include "reducer/declaration.h"

namespace atomo {

/// Holds what a checkpoint stores of one parameter.
struct Progress {
  uint64_t step = 0;
  std::optional<Method> chosen;  ///< `auto` has settled on this.
  std::shared_ptr<const SavedResidual> residual;
};

/// Holds what a reducer's first call has found out about its link.
struct LinkFacts {
  int hosts = 1;
  bool has_two_levels = false;
  /// Counts a host's bytes if there are two levels, and otherwise a rank's. It is 0 if unmeasured.
  double seconds_a_byte = 0;
};

/// Holds all that outlives a step, by parameter because buckets come and go. Any thread may use it.
/// Residuals alone lie with a reducer, in its engine's memory, and only pass through here.
class ParameterTable {
 public:
  struct Status {
    uint64_t revision;  ///< This changes with the spec, and with the method in force.
    uint64_t step;      ///< This selects the random words of the parameter's next step.
    bool restored;      ///< A residual waits for `take_residual`.
    bool undecided;     ///< The warm-up is over, and `auto` has yet to settle.
    bool is_gradient;   ///< The parameter was declared by name, or has feedback.
    bool is_shared;     ///< Any tensor that looks alike gets this number.
    Family tuned;       ///< `auto` has put this in force. It is `kDense` under other methods.
  };

  /// Returns the parameter's number, which counts from 0 and keys its random words.
  uint32_t add(ParameterSpec spec);
  /// Gives a number to another tensor. Its step count and its statistics carry on.
  void replace(uint32_t parameter, ParameterSpec spec);
  void retype(uint32_t parameter, DType dtype);
  /// Says that a caller's key tells this unnamed tensor from others that look alike.
  void note_key(uint32_t parameter);
  /// Empties a row but for its step count, so that the next tensor there repeats no random words.
  void clear(uint32_t parameter);
  ParameterSpec spec(uint32_t parameter) const;
  /// Returns the spec of its next step, with the method in force and the warm-up that is left.
  ParameterSpec in_force(uint32_t parameter) const;
  uint64_t dense_bytes(uint32_t parameter) const;
  Status status(uint32_t parameter) const;
  uint32_t size() const;
  bool has_feedback() const;

  /// Puts a method in the place of `auto`, on trial or for good.
  void choose(uint32_t parameter, const Method& method, bool settled);

  /// The result's residual is the one last restored, unless a reducer has taken that.
  Progress progress(uint32_t parameter) const;
  /// If the method has no feedback, a residual is added to the next gradient.
  void restore(uint32_t parameter, Progress progress);
  std::shared_ptr<const SavedResidual> take_residual(uint32_t parameter);

  void note_route(uint32_t parameter, const Method& method, Exchange exchange);
  void note_error(uint32_t parameter, const CodingError& error);
  void count_step(uint32_t parameter, uint64_t dense_bytes, uint64_t payload_bytes);
  void count(const Totals& totals);
  /// Layers are in the order of their numbers.
  Stats stats() const;
  /// Returns the most steps that any layer has taken, without the cost of `stats`.
  uint64_t steps() const;
  void note_link(const LinkFacts& link);
  LinkFacts link() const;

 private:
  struct Row {
    ParameterSpec spec;
    uint64_t revision = 0;
    Progress progress = {};
    std::optional<Method> on_trial = {};
    LayerStats stats = {};
    bool has_key = false;

    bool warming_up() const { return progress.step < spec.warmup_steps; }
    Method method() const;
  };

  mutable std::mutex mutex_;
  std::vector<Row> rows_;
  bool has_feedback_ = false;
  Totals totals_;
  uint64_t steps_ = 0;
  LinkFacts link_;
};

}  // namespace atomo
