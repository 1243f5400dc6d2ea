// The kernels of `hadamard` work on these vectors, strips and planes of bits.
#if defined(ATOMO_STRIPS_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef ATOMO_STRIPS_INL_H
#undef ATOMO_STRIPS_INL_H
#else
#define ATOMO_STRIPS_INL_H
#endif

#include "kernels/cpu/lanes-inl.h"
#include "methods/hadamard/layout.h"

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE::hadamard {

using D = Wide<float>;
using V = hn::Vec<D>;
using DI = hn::Rebind<int32_t, D>;
using DB = hn::Rebind<uint8_t, D>;
using DU = hn::Rebind<uint32_t, D>;
using VI = hn::Vec<DI>;
using VU = hn::Vec<DU>;
inline constexpr int kLanes = hn::MaxLanes(D());
inline constexpr int kHalf = (kLanes + 1) / 2;
inline constexpr int kRow = HadamardLayout::kRow;
inline constexpr int kGroup = HadamardLayout::kGroup;
inline constexpr int kBlock = HadamardLayout::kBlock;

/// A strip is the same lanes of a group's eight rows.
using Strip = V[8];

/// Calls `body(group, lane)` for each strip.
template <class Body>
HWY_INLINE void for_each_strip(int size, const Body& body) {
  for (int group = 0; group < size / kGroup; ++group) {
    HWY_UNROLL(1)
    for (int lane = 0; lane < kRow; lane += kLanes) body(group, lane);
  }
}

HWY_INLINE VI load_plane(const uint8_t* bytes) {
  return hn::PromoteTo(DI(), hn::LoadU(DB(), bytes));
}
/// Stores the lowest byte of each lane.
HWY_INLINE void store_plane(VU bits, uint8_t* bytes) {
  hn::StoreU(hn::TruncateTo(DB(), bits), DB(), bytes);
}

/// Adds `bit` in the lanes of the mask. Only AVX-512 gets a choice between vectors for nothing.
template <class Mask, class Vector>
HWY_INLINE Vector add_where(Mask mask, Vector bits, Vector bit) {
  if constexpr (kLanes == 16) return hn::IfThenElse(mask, hn::Add(bits, bit), bits);
  return hn::Add(bits, hn::IfThenElseZero(mask, bit));
}

/// Returns the lanes of `table` at `index` modulo kLanes, which is what x86's wide vectors take.
HWY_INLINE V pick_lanes(V table, VI index) {
#if HWY_TARGET <= HWY_AVX2
  return hn::TableLookupLanes(table, decltype(hn::IndicesFromVec(D(), index)){index.raw});
#else
  return hn::TableLookupLanes(table,
                              hn::IndicesFromVec(D(), hn::And(index, hn::Set(DI(), kLanes - 1))));
#endif
}

/// Returns factor * table[index] for a table of `count` values. A whole vector may be read from it.
HWY_INLINE V look_up(const float* table, int count, V factor, VI index) {
  if (count == 1) return hn::Mul(hn::Set(D(), *table), factor);
  if (count > kLanes) return hn::Mul(hn::GatherIndex(D(), table, index), factor);
  return pick_lanes(hn::Mul(hn::LoadU(D(), table), factor), index);
}

HWY_INLINE float total(const V (&sums)[4]) {
  const V all = hn::Add(hn::Add(sums[0], sums[1]), hn::Add(sums[2], sums[3]));
  return hn::GetLane(hn::SumOfLanes(D(), all));
}

}  // namespace atomo::cpu::HWY_NAMESPACE::hadamard
HWY_AFTER_NAMESPACE();

#endif
