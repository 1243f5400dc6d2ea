#include "kernels/cpu/target.h"

#include <cstdlib>
#include <vector>

#include "core/text.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/target.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {

const char* target_name() { return hwy::TargetName(HWY_TARGET); }

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(target_name);

void hold_vector_target(std::string_view name) {
  if (name.empty()) return;
  std::vector<std::string_view> valid;
  for (const int64_t target : hwy::SupportedAndGeneratedTargets()) {
    if (name == valid.emplace_back(hwy::TargetName(target))) {
      // The better targets have the lower bits.
      hwy::DisableTargets(target - 1);
      hwy::GetChosenTarget().Update(target);
      return;
    }
  }
  refuse("ATOMO_VECTOR_TARGET is ", quote(name), "; on this processor, the valid ones are ",
         list_choices(valid, name));
}

void apply_vector_target_setting() {
  [[maybe_unused]] static const bool applied = [] {
    const char* name = std::getenv("ATOMO_VECTOR_TARGET");
    hold_vector_target(name != nullptr ? name : "");
    return true;
  }();
}

const char* vector_target() {
  apply_vector_target_setting();
  return HWY_DYNAMIC_DISPATCH(target_name)();
}

}  // namespace atomo::cpu
#endif
