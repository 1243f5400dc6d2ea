#include "reducer/tuner.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

#include "reducer/choice.h"

namespace atomo {
namespace {

// Variances are sampled in the first steps, and the first timed trial is at the next power of two.
constexpr uint64_t kSampledSteps = 2;
// A gradient that is zero or not finite on every rank shows nothing, and is tried again after twice
// as many steps, up to this one.
constexpr uint64_t kLastTrialStep = 64;

constexpr size_t kLaps = 4;
constexpr double kWinningMargin = 0.02;

// Returns what a layer travels by until it has been tried. The default's variance is near 0.03.
Method opening(const Method& automatic) {
  if (automatic.options().variance < 0.05) return automatic.exact();
  return over_same_exchange(kDefaultMethod, automatic);
}

}  // namespace

bool Tuner::has_work(std::span<const Slot> slots) const {
  return race_ || !trials_.empty() || std::ranges::any_of(slots, [&](const Slot& slot) {
           const ParameterTable::Status status = table_.status(slot.parameter);
           return status.undecided || guard_.is_due(slot.parameter, status);
         });
}

void Tuner::open(std::span<const Slot> slots) {
  guard_.begin_call();
  for (const Slot& slot : slots) {
    const ParameterTable::Status status = table_.status(slot.parameter);
    if (is_guarded(status)) {
      guard_.count(slot, status);
    } else {
      guard_.forget(slot.parameter);
    }
    if (!status.undecided) {
      visits_.erase(slot.parameter);
      samples_.erase(slot.parameter);
    } else if (visits_[slot.parameter]++ == 0) {
      table_.choose(slot.parameter, opening(table_.spec(slot.parameter).method), false);
    }
  }
}

void Tuner::begin(Collective collective, std::span<const Slot> slots, const std::byte* input) {
  for (const uint32_t parameter : guard_.review(collective, input)) {
    if (!race_) continue;
    for (Assignment& assignment : race_->runners) {
      for (auto& [own, method] : assignment) {
        if (own == parameter && !is_exact(method)) method = table_.in_force(parameter).method;
      }
    }
  }
  const auto undecided = [&](const Slot& slot) { return visits_.contains(slot.parameter); };
  if (current_.empty() && std::none_of(slots.begin(), slots.end(), undecided)) return;
  Bucket& bucket = current_.emplace_back();
  std::vector<Slot> sampled;
  std::vector<Slot> due;
  for (const Slot& slot : slots) {
    if (!undecided(slot)) continue;
    bucket.parameters.push_back(slot.parameter);
    const uint64_t visit = visits_[slot.parameter];
    if (visit <= kSampledSteps) {
      // A caller whose shapes never repeat would pay for this at every call.
      if (!table_.status(slot.parameter).is_shared) sampled.push_back(slot);
    } else if (!race_ && (visit >= kLastTrialStep || std::has_single_bit(visit))) {
      due.push_back(slot);
    }
  }
  auto tried = try_methods(link_, collective, table_, sampled, input, 1);
  for (size_t i = 0; i < sampled.size(); ++i) note_samples(sampled[i].parameter, tried[i]);
  tried = try_methods(link_, collective, table_, due, input);
  for (size_t i = 0; i < due.size(); ++i) {
    note_samples(due[i].parameter, tried[i]);
    trials_.emplace_back(due[i].parameter, std::move(tried[i]));
  }
  bucket.begun = link_.engine().record_event();
}

void Tuner::end() {
  if (!current_.empty()) current_.back().ended = link_.engine().record_event();
}

void Tuner::forget(uint32_t parameter) {
  const auto is_its = [&](const auto& entry) { return entry.first == parameter; };
  visits_.erase(parameter);
  samples_.erase(parameter);
  guard_.forget(parameter);
  std::erase_if(trials_, is_its);
  if (!race_) return;
  for (Assignment& assignment : race_->runners) std::erase_if(assignment, is_its);
}

void Tuner::end_step() {
  if (race_) {
    time_lap(*race_);
  } else if (!trials_.empty()) {
    decide();
  }
  previous_ = std::exchange(current_, {});
}

void Tuner::note_samples(uint32_t parameter, std::span<const Trial> trials) {
  for (const Trial& trial : trials) {
    if (!std::isfinite(trial.variance())) continue;
    Samples& samples = samples_[parameter][trial.method.str()];
    samples = {std::max(samples.worst, trial.variance()), samples.count + 1};
  }
}

// Returns NaN if this rank's gradients have shown nothing. A layer is decided only in a step that
// shows something, which `dense` tells.
double Tuner::judged_variance(uint32_t parameter, const Trial& trial) {
  constexpr double kBeyondAnyBound = 1e30;
  const Samples samples = samples_[parameter][trial.method.str()];
  if (samples.count == 0 || is_exact(trial.method)) return trial.variance();
  const bool too_few = std::cmp_less_equal(samples.count, kSampledSteps);
  return too_few && is_fragile(trial.method.options().family) ? kBeyondAnyBound : samples.worst;
}

// The times are from the step before the trials, which those did not disturb. A bucket that found
// the one before it still running may have been ready as early as that one.
std::vector<double> Tuner::ready_times() const {
  constexpr double kIdle = 1e-4;
  std::vector<double> ready(std::max<size_t>(previous_.size(), 1));
  for (size_t i = 1; i < previous_.size(); ++i) {
    const TimingEvent& begun = *previous_[i].begun;
    const bool waited = begun.seconds_since(*previous_[i - 1].ended) < kIdle;
    ready[i] = waited ? ready[i - 1] : begun.seconds_since(*previous_.front().begun);
  }
  return ready;
}

void Tuner::decide() {
  if (!seconds_a_byte_) {
    seconds_a_byte_ = seconds_a_byte(link_, probe_.emplace(link_.make_lane(0)));
    probe_.reset();
  }
  std::vector<double> ready = ready_times();
  std::vector<double> own = ready;
  for (const auto& [parameter, trials] : trials_) {
    for (const Trial& trial : trials) {
      own.push_back(trial.coding_seconds);
      own.push_back(judged_variance(parameter, trial));
    }
  }
  const std::vector<std::vector<double>> all = gather_numbers(link_, own);
  size_t next = 0;
  for (double& time : ready) time = mean_of_finite(all, next++);
  std::map<uint32_t, size_t> bucket_of;
  for (size_t i = 0; i < previous_.size(); ++i) {
    for (const uint32_t parameter : previous_[i].parameters) bucket_of[parameter] = i;
  }

  std::vector<size_t> places;  // These index `trials_`.
  std::vector<LayerOptions> layers;
  for (size_t place = 0; place < trials_.size(); ++place) {
    const auto& [parameter, trials] = trials_[place];
    const Method automatic = table_.spec(parameter).method;
    LayerOptions layer = {bucket_of.try_emplace(parameter, ready.size() - 1).first->second,
                          automatic.options().variance,
                          {}};
    for (const Trial& trial : trials) {
      const double coding = mean_of_finite(all, next++);
      layer.options.push_back(
          {coding + trial.wire_bytes * *seconds_a_byte_, mean_of_finite(all, next++)});
    }
    if (!trials.empty() && std::isfinite(layer.options.front().variance)) {
      layer.options.front().variance = 0;  // `dense` shows only the rounding of a mean.
      places.push_back(place);
      layers.push_back(std::move(layer));
    } else if (trials.empty() || visits_[parameter] >= kLastTrialStep) {
      table_.choose(parameter, opening(automatic), true);
    }
  }

  const auto assignment_of = [&](const Choice& choice) {
    Assignment assignment;
    for (size_t i = 0; i < choice.size(); ++i) {
      const auto& [parameter, trials] = trials_[places[i]];
      assignment.emplace_back(parameter, trials[choice[i]].method);
    }
    return assignment;
  };
  const Choice quick = fastest(layers);
  const Choice quiet = relax(layers, quick, ready);
  // Where it costs next to nothing even if none of it is hidden, there is nothing to find out.
  const std::vector<double> at_once(ready.size());
  const double extra = finish_time(layers, quiet, at_once) - finish_time(layers, quick, at_once);
  if (extra > kWinningMargin * finish_time(layers, quick, ready)) {
    race_ = {{assignment_of(quiet), assignment_of(quick)}, {}};
  }
  assign(assignment_of(quiet), !race_);
  trials_.clear();
}

void Tuner::time_lap(Race& race) {
  // A checkpoint may have settled its layers, or they may have been forgotten.
  if (std::ranges::none_of(race.runners[0], [&](const auto& entry) {
        return table_.status(entry.first).undecided;
      })) {
    return race_.reset();
  }
  if (current_.empty()) return;
  std::vector<double>& seconds = race.seconds;
  seconds.push_back(current_.back().ended->seconds_since(*current_.front().begun));
  if (seconds.size() == kLaps) assign(race.runners[1], false);
  if (seconds.size() < 2 * kLaps) return;
  const std::vector<std::vector<double>> all = gather_numbers(link_, seconds);
  for (size_t lap = 0; lap < seconds.size(); ++lap) seconds[lap] = mean_of_finite(all, lap);
  // Each runner's first lap builds its plans. Of the others, the quiet one's worst must match the
  // quick one's best, so that on an unsteady machine it cannot win by luck.
  const double quiet = *std::max_element(seconds.begin() + 1, seconds.begin() + kLaps);
  const double quick = *std::min_element(seconds.begin() + kLaps + 1, seconds.end());
  assign(race.runners[quiet > (1 + kWinningMargin) * quick ? 1 : 0], true);
  race_.reset();
}

void Tuner::assign(const Assignment& assignment, bool settled) {
  for (const auto& [parameter, method] : assignment) {
    // A checkpoint may have been loaded meanwhile.
    if (table_.status(parameter).undecided) table_.choose(parameter, method, settled);
  }
}

}  // namespace atomo
