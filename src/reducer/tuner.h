#pragma once

#include <array>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "reducer/slot.h"
#include "reducer/trials.h"
#include "reducer/variance_guard.h"

namespace atomo {

/// Settles `auto`, over a parameter's first steps:
///
/// 1. Two steps let DDP settle its buckets, and sample every method's variance. The third shows
///    when each bucket is ready.
/// 2. The fourth tries every method on the true gradients, and then the link is measured. A method
///    is judged by its worst step.
/// 3. If the backward pass seems to hide some layers' dense exchange, that choice races the
///    fastest one for four steps each. Whether it truly hides it depends on idle cores.
///
/// From the choice on, a VarianceGuard holds each layer to its bound.
///
/// Every rank takes the same turns, and decides from the same gathered numbers.
class Tuner {
 public:
  Tuner(ParameterTable& table, Link& link) : table_(table), link_(link), guard_(table, link) {}

  /// Returns false if `end_step`, `open` and `begin` will send nothing and change no method. All
  /// ranks get the same answer.
  bool has_work(std::span<const Slot> slots) const;
  /// Returns whether the buckets of this step are being timed.
  bool is_timing() const { return !current_.empty(); }
  /// Call this before the bucket's plan is looked up.
  void open(std::span<const Slot> slots);
  /// Call this once the ranks have agreed on the bucket's plan, and `end` after its exchange.
  /// Of a reduce-scatter, `input` is this rank's own shard.
  void begin(Collective collective, std::span<const Slot> slots, const std::byte* input);
  void end();
  void end_step();
  void forget(uint32_t parameter);

 private:
  using Assignment = std::vector<std::pair<uint32_t, Method>>;

  struct Bucket {
    std::vector<uint32_t> parameters;
    std::unique_ptr<TimingEvent> begun;
    std::unique_ptr<TimingEvent> ended;
  };
  struct Race {
    std::array<Assignment, 2> runners;  ///< The first has less variance, the second less time.
    std::vector<double> seconds;        ///< Each step so far took so long.
  };

  struct Samples {
    double worst = 0;
    int count = 0;  ///< So many steps have shown a variance.
  };

  bool is_guarded(const ParameterTable::Status& status) const { return !status.undecided || race_; }
  void note_samples(uint32_t parameter, std::span<const Trial> trials);
  double judged_variance(uint32_t parameter, const Trial& trial);
  std::vector<double> ready_times() const;
  void decide();
  void time_lap(Race& race);
  void assign(const Assignment& assignment, bool settled);

  ParameterTable& table_;
  Link& link_;
  VarianceGuard guard_;
  std::map<uint32_t, uint64_t> visits_;  ///< Counts the steps of each undecided parameter.
  /// Holds what each method has shown on each undecided parameter.
  std::map<uint32_t, std::map<std::string, Samples>> samples_;
  /// These are in the order of the calls, on which the ranks agree even where their numbers differ.
  std::vector<std::pair<uint32_t, std::vector<Trial>>> trials_;
  std::vector<Bucket> current_;
  std::vector<Bucket> previous_;
  std::optional<Lane> probe_;  ///< After a failure, transfers may still point into it.
  std::optional<double> seconds_a_byte_;
  std::optional<Race> race_;
};

}  // namespace atomo
