#pragma once

#include "collective/schedule.h"

namespace atomo::perf {

/// The whole of a perf program. Returns 0, or 1 for a failed check, or 2 for a bad command line.
int sweep(Collective collective, int argc, char** argv);

}  // namespace atomo::perf
