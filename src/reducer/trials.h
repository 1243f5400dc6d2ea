// Makes the measurements from which `auto` chooses.
#pragma once

#include <vector>

#include "collective/schedule.h"
#include "reducer/parameter_table.h"
#include "reducer/slot.h"

namespace atomo {

struct Trial {
  Method method;
  double coding_seconds;
  double wire_bytes;
  CodingError error;

  /// This is not finite if the gradient shows nothing.
  double variance() const { return error.squared_error / error.squared_norm; }
};

/// The first run of a trial pays for page faults, and each shows another draw's error.
inline constexpr int kTimedRuns = 3;

/// Returns whether a method's variance depends on the gradient's spectrum, which may change from
/// one step to the next. It can then grow a thousandfold.
inline bool is_fragile(Family family) { return family == Family::kSpectral; }

/// Codes each slot's gradient by `dense`, and then by each method that `auto` may choose for it.
/// The slots are timed together, and share that time by their sizes.
std::vector<std::vector<Trial>> try_methods(Link& link, Collective collective,
                                            const ParameterTable& table,
                                            std::span<const Slot> slots, const std::byte* input,
                                            int runs = kTimedRuns);

/// Codes each slot's gradient once by its method in force, and returns the variances.
std::vector<double> sample_variances(Link& link, Collective collective, const ParameterTable& table,
                                     std::span<const Slot> slots, const std::byte* input);

/// Returns the time that a byte takes on the slow link, while all ranks send. All call it, and
/// agree. It tries ever longer transfers, of up to `most_bytes`.
double seconds_a_byte(Link& link, Lane& lane, size_t most_bytes = size_t{16} << 20);

/// Returns every rank's numbers. All ranks have equally many.
std::vector<std::vector<double>> gather_numbers(Link& link, const std::vector<double>& own);

/// Returns the mean over the ranks whose number is finite, or NaN if there are none.
double mean_of_finite(const std::vector<std::vector<double>>& by_rank, size_t index);

}  // namespace atomo
