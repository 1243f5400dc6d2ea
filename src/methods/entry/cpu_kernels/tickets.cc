#include "methods/entry/cpu_kernels/tickets.h"

#include <algorithm>
#include <bit>
#include <cmath>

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

#if HWY_TARGET == HWY_SCALAR

uint32_t take_turns(const uint32_t* tickets, const uint32_t* words, int64_t count, FixedDraw& draw,
                    uint32_t* drawn) {
  uint32_t kept = 0;
  for (uint32_t i = 0; i < count; ++i) {
    if (draw.pass(tickets[i], words[i]) != 0) drawn[kept++] = i;
  }
  return kept;
}

#else

using D = Wide<uint32_t>;
using V = hn::Vec<D>;
constexpr uint32_t kLanes = hn::MaxLanes(D());

HWY_INLINE V take_lanes(V from, V lanes) {
  return hn::TableLookupLanes(from, hn::IndicesFromVec(D(), lanes));
}

HWY_INLINE V running_sums(V values) {
  HWY_UNROLL(4)
  for (uint32_t distance = 1; distance < kLanes; distance *= 2) {
    const V earlier = hn::And(hn::Iota(D(), kLanes - distance), hn::Set(D(), kLanes - 1));
    values =
        hn::Add(values, hn::IfThenZeroElse(hn::FirstN(D(), distance), take_lanes(values, earlier)));
  }
  return values;
}

HWY_INLINE V high_products(V a, V b) {
  const V even = hn::BitCast(D(), hn::MulEven(a, b));
  const V odd = hn::BitCast(D(), hn::MulEven(hn::DupOdd(a), hn::DupOdd(b)));
  return hn::OddEven(odd, hn::DupOdd(even));
}

// Every number that is compared is below 2^31, and a signed comparison is quicker.
HWY_INLINE auto less(V a, V b) {
  const hn::RebindToSigned<D> tag;
  return hn::RebindMask(D(), hn::Lt(hn::BitCast(tag, a), hn::BitCast(tag, b)));
}

HWY_INLINE uint64_t bits_of(hn::Mask<D> mask) {
  uint8_t bytes[8] = {};
  hn::StoreMaskBits(D(), mask, bytes);
  return bytes[0] | uint64_t{bytes[1]} << 8;
}

// The vectors compute FixedDraw::turn, where a certain atom counts as crossing and decides nothing.
// A turn sets `ahead`, clears it, or hands it on, just as one place of a sum does with its carry.
// So one addition takes 64 turns.
uint32_t take_turns(const uint32_t* tickets, const uint32_t* words, int64_t count, FixedDraw& draw,
                    uint32_t* drawn) {
  const V certain = hn::Set(D(), kCertain);
  const V fraction = hn::Set(D(), kCertain - 1);
  V position = hn::Set(D(), static_cast<uint32_t>(draw.position));
  uint64_t ahead = draw.ahead ? 1 : 0;
  uint32_t kept = 0;
  for (uint32_t first = 0; first < count; first += kDrawGroup) {
    uint64_t crossing = 0;
    uint64_t deciding = 0;
    HWY_UNROLL(4)
    for (uint32_t i = 0; i < kDrawGroup; i += kLanes) {
      const V own = hn::LoadU(D(), tickets + first + i);
      const V sums = running_sums(own);
      const V before = hn::And(hn::Add(position, hn::Sub(sums, own)), fraction);
      position = hn::Add(position, take_lanes(sums, hn::Set(D(), kLanes - 1)));
      const auto crosses = less(fraction, hn::Add(before, own));
      const V range = hn::IfThenElse(crosses, before, hn::Sub(certain, before));
      const V point = high_products(hn::LoadU(D(), words + first + i), range);
      crossing |= bits_of(crosses) << i;
      deciding |= bits_of(less(point, hn::IfThenElse(crosses, hn::Sub(certain, own), own))) << i;
    }
    const uint64_t sets = deciding & ~crossing;
    const uint64_t before = ((sets | ~deciding) + sets + ahead) ^ ~deciding;
    const uint64_t after = sets | (before & ~deciding);
    for (uint64_t left = crossing ^ before ^ after; left != 0; left &= left - 1) {
      drawn[kept++] = first + std::countr_zero(left);
    }
    ahead = after >> 63;
  }
  draw = {((draw.drawn() + kept - ahead) << kTicketBits) + hn::GetLane(position) % kCertain,
          ahead != 0};
  return kept;
}

#endif

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace atomo::cpu {

HWY_EXPORT(tally_tickets);
HWY_EXPORT(take_turns);

uint32_t draw_fixed(const uint32_t* tickets, const uint32_t* words, int64_t count, FixedDraw& draw,
                    uint32_t* drawn) {
  return HWY_DYNAMIC_DISPATCH(take_turns)(tickets, words, count, draw, drawn);
}

TicketCount issue_tickets(const float* values, int64_t count, float rate, uint32_t* tickets) {
  return HWY_DYNAMIC_DISPATCH(tally_tickets)(values, count, rate, tickets);
}

}  // namespace atomo::cpu
#endif
