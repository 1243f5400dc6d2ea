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
};

/// Codes each slot's gradient by `dense`, and then by each method that `auto` may choose for it.
/// The slots are timed together, and share that time by their sizes.
std::vector<std::vector<Trial>> try_methods(Link& link, Collective collective,
                                            const ParameterTable& table,
                                            std::span<const Slot> slots, const std::byte* input);

/// Returns the time that a byte takes on the slow link, while all ranks send. All call it, and
/// agree.
double seconds_a_byte(Link& link, Lane& lane);

/// Returns every rank's numbers. All ranks have equally many.
std::vector<std::vector<double>> gather_numbers(Link& link, const std::vector<double>& own);

}  // namespace atomo
