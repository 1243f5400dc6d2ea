#pragma once

#include <gtest/gtest.h>
#include <hwy/highway.h>

#include "kernels/cpu/target.h"

namespace atomo::test {

/// Runs `body` on each vector target that was compiled and that this machine can execute.
template <class Body>
void each_target(const Body& body) {
  struct Restore {
    ~Restore() { hwy::SetSupportedTargetsForTest(0); }
  } const restore;
  for (const int64_t target : hwy::SupportedAndGeneratedTargets()) {
    SCOPED_TRACE(hwy::TargetName(target));
    hwy::SetSupportedTargetsForTest(target);
    EXPECT_STREQ(cpu::vector_target(), hwy::TargetName(target));
    body();
  }
}

}  // namespace atomo::test
