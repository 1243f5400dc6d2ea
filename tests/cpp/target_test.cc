// ATOMO_VECTOR_TARGET is read once, so each test of it starts this program again.
#include "kernels/cpu/target.h"

#include <gtest/gtest.h>
#include <hwy/highway.h>

#include <cstdlib>
#include <iostream>

#include "atomo/atomo.h"
#include "core/text.h"
#include "kernels/cpu/matrix.h"

namespace atomo::test {
namespace {

// Prints the lanes of the kernels that a codec leaves in use and their target, or its refusal.
[[noreturn]] void code_with(const char* setting) {
  setenv("ATOMO_VECTOR_TARGET", setting, 1);
  try {
    float value = 1;
    Codec(Method("qsgd")).encode({&value, DType::kFloat32, {1}}, 1);
  } catch (const InvalidArgument& error) {
    std::cerr << error.what();
    std::exit(1);
  }
  std::cerr << cpu::matrix_kernels().lanes << " lanes of ";
  std::cerr << cpu::vector_target() << ".";
  std::exit(0);
}

TEST(VectorTargetDeathTest, TheSettingHoldsTheKernelsToAnyTarget) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const std::vector<int64_t> targets = hwy::SupportedAndGeneratedTargets();
  for (const int64_t target : targets) {
    const char* name = hwy::TargetName(target);
    const char* lanes = target == HWY_AVX2 ? "8" : target == HWY_SSE4 ? "4" : "[0-9]+";
    EXPECT_EXIT(code_with(name), testing::ExitedWithCode(0),
                concat("^", lanes, " lanes of ", name, "\\."));
  }
  EXPECT_EXIT(code_with(""), testing::ExitedWithCode(0),
              concat("of ", hwy::TargetName(targets[0]), "\\."));
}

TEST(VectorTargetDeathTest, AnUnknownTargetIsRefusedWithTheValidOnes) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const char* best = hwy::TargetName(hwy::SupportedAndGeneratedTargets()[0]);
  EXPECT_EXIT(code_with("MMX"), testing::ExitedWithCode(1),
              concat("ATOMO_VECTOR_TARGET is 'MMX'; .* are ", best));
}

}  // namespace
}  // namespace atomo::test
