// What tests may ask of the stand-in for cuSOLVER.
#pragma once

#include <cstdint>

namespace atomo::shim {

/// The problems' calls since the last time of asking.
int64_t take_solver_calls();

enum class SolverFault {
  kNone,
  kReported,    ///< No problem converges: `info` is positive, and the vectors are NaN.
  kNanVectors,  ///< The same, but `info` is 0.
  kZeroValues,  ///< `info` is 0 and the vectors are right.
};
void set_solver_fault(SolverFault fault);

}  // namespace atomo::shim
