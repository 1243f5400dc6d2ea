#include "methods/entry/cpu_kernels/tickets.h"

#include <algorithm>
#include <cmath>

#include "core/sampling.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "methods/entry/cpu_kernels/tickets.cc"
#include <hwy/foreach_target.h>

#include "kernels/cpu/lanes-inl.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {

// The compiler vectorises this for each target. The sum is kept in two halves to stay in 32 bits.
TicketCount tally_tickets(const float* HWY_RESTRICT values, int64_t count, float rate,
                          uint32_t* HWY_RESTRICT tickets) {
  constexpr int kLowBits = kTicketBits / 2;
  constexpr auto kMost = static_cast<float>(kCertain);
  uint32_t low = 0;
  uint32_t high = 0;
  uint32_t certain = 0;
  uint32_t non_zero = 0;
  for (int64_t i = 0; i < count; ++i) {
    const float wanted = std::abs(values[i]) * rate;
    const float bounded = wanted < kMost ? wanted : kMost;
    const auto whole = static_cast<int32_t>(bounded);
    const uint32_t share = whole + (static_cast<float>(whole) < bounded ? 1 : 0);
    tickets[i] = share;
    low += share & ((1U << kLowBits) - 1);
    high += share >> kLowBits;
    certain += share >> kTicketBits;
    non_zero += values[i] != 0 ? 1 : 0;
  }
  return {(uint64_t{high} << kLowBits) + low, certain, non_zero};
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(tally_tickets);

TicketCount issue_tickets(const float* values, int64_t count, float rate, uint32_t* tickets) {
  return HWY_DYNAMIC_DISPATCH(tally_tickets)(values, count, rate, tickets);
}

}  // namespace atomo::cpu
#endif
