#pragma once

#include <optional>
#include <vector>

#include "perf/device.h"

namespace atomo::perf {

/// Out of place, in place, or plain. Times are for one call.
struct Timing {
  double seconds = 0;
  double host_seconds = 0;
  std::vector<double> iterations;  ///< The slowest rank's, under `-I`.
  std::optional<int64_t> wrong;
};

struct Result {
  Timing out_of_place;
  Timing in_place;
  std::optional<Timing> plain;
  double ratio = 1;  ///< Dense bytes over payload bytes.
  std::optional<double> relative_error;
  Totals per_call;  ///< This rank's, out of place.
};

/// All ranks call this together.
Result measure(Device& device, const Options& options, const Case& line);

}  // namespace atomo::perf
