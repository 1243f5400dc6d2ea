#pragma once

#include <optional>
#include <vector>

#include "perf/world.h"

namespace atomo::perf {

/// The out-of-place, the in-place or the plain part of a line. Its times are for one call.
struct Timing {
  double seconds = 0;
  double host_seconds = 0;
  /// Under `-I`, this holds a list for each rank of the world, with a time for each iteration.
  std::vector<std::vector<double>> iterations;
  std::optional<int64_t> wrong;
};

struct Result {
  Timing out_of_place;
  Timing in_place;
  std::optional<Timing> plain;
  double ratio = 1;  ///< Dense bytes over payload bytes.
  std::optional<double> relative_error;
  Totals per_call;           ///< This rank's statistics for one out-of-place call.
  int64_t tensor_bytes = 0;  ///< The input and the output together.
  int64_t used_bytes = 0;    ///< The device's memory in use, while those two exist.
};

/// All ranks of the world call this together.
Result measure(Device& device, World& world, const Group& group, const Options& options,
               const Case& line);

}  // namespace atomo::perf
