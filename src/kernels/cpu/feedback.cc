#include "kernels/cpu/feedback.h"

#include <limits>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/feedback.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {
namespace {

constexpr float kLimit = std::numeric_limits<float>::max();
constexpr int64_t kAhead = 512;

void accept_and_add(const float* gradient, int64_t count, float* pending, float* settled) {
  // The settled copy is read only after an overflow, so it goes past the caches.
  const bool aligned = reinterpret_cast<uintptr_t>(settled) % 64 == 0;
  for_each_vector<float>(count, [&](auto d, int64_t i) HWY_ATTR {
    hwy::Prefetch(gradient + i + kAhead);
    hwy::Prefetch(pending + i + kAhead);
    const auto kept = hn::LoadU(d, pending + i);
    const auto term = hn::LoadU(d, gradient + i);
    if (hn::MaxLanes(d) > 1 && aligned) {
      hn::Stream(kept, d, settled + i);
    } else {
      hn::StoreU(kept, d, settled + i);
    }
    const auto limit = hn::Set(d, kLimit);
    const auto sum = hn::Clamp(hn::Add(kept, term), hn::Neg(limit), limit);
    hn::StoreU(hn::IfThenElse(hn::Le(hn::Abs(term), limit), sum, term), d, pending + i);
  });
  hwy::FlushStream();
}

bool subtract(const float* reconstruction, int64_t count, float* pending) {
  bool finite = true;
  for_each_vector<float>(count, [&](auto d, int64_t i) HWY_ATTR {
    hwy::Prefetch(reconstruction + i + kAhead);
    hwy::Prefetch(pending + i + kAhead);
    const auto left = hn::Sub(hn::LoadU(d, pending + i), hn::LoadU(d, reconstruction + i));
    hn::StoreU(left, d, pending + i);
    finite &= hn::AllTrue(d, hn::Le(hn::Abs(left), hn::Set(d, kLimit)));
  });
  return finite;
}

}  // namespace

const FeedbackKernels* feedback_table() {
  static constexpr FeedbackKernels kTable = {accept_and_add, subtract};
  return &kTable;
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(feedback_table);
const FeedbackKernels& feedback_kernels() { return *HWY_DYNAMIC_DISPATCH(feedback_table)(); }

}  // namespace atomo::cpu
#endif
