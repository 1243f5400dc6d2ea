// The measurements of `auto`, on one rank.
#pragma once

#include <vector>

#include "collective/schedule.h"
#include "reducer/parameter_table.h"

namespace atomo {

struct Trial {
  Method method;
  double coding_seconds;
  double wire_bytes;
  CodingError error;
};

/// Codes a layer's gradient by `dense`, and then by each method that `auto` may choose for it.
std::vector<Trial> try_methods(Link& link, Collective collective, const ParameterSpec& spec,
                               const std::byte* gradient);

/// The time that a rank takes to receive a byte while all ranks send. All call it, and agree.
double seconds_a_byte(Link& link, Lane& lane);

/// Every rank's numbers, of which all have as many.
std::vector<std::vector<double>> gather_numbers(Link& link, const std::vector<double>& own);

}  // namespace atomo
