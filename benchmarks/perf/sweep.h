#pragma once

#include "perf/world.h"

namespace atomo::perf {

/// The optional parts of a program. Each is null in a build that lacks its library.
struct Build {
  decltype(&perf::join_over_mpi) join_over_mpi = nullptr;
  decltype(&perf::make_cuda_device) make_cuda_device = nullptr;
};

/// Runs a whole perf program. Its status is 0, or 1 for a failed check, 2 for a bad flag or
/// variable, and 3 for any other failure.
int sweep(Collective collective, const Build& build, int argc, char** argv);

}  // namespace atomo::perf
