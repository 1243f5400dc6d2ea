// What tests may ask of the stand-in for cuSOLVER.
#pragma once

#include <cstdint>

namespace atomo::shim {

/// The problems' calls since the last time of asking.
int64_t take_solver_calls();

/// While set, no problem converges: `info` is positive, and the vectors are NaN.
void set_solver_failing(bool failing);

}  // namespace atomo::shim
