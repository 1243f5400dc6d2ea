// Every Highway kernel file includes this header, once for each vector target.
#if defined(ATOMO_LANES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef ATOMO_LANES_INL_H
#undef ATOMO_LANES_INL_H
#else
#define ATOMO_LANES_INL_H
#endif

#include <hwy/cache_control.h>
#include <hwy/highway.h>

#include <cstdint>

HWY_BEFORE_NAMESPACE();
namespace atomo::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

/// A vector is at most a cache line, so that padding to 16 floats suits every target.
template <class T>
using Wide = hn::CappedTag<T, 64 / sizeof(T)>;

/// Calls `body(tag, i)` on whole vectors of T, then on single lanes. Nothing past `count` is
/// touched.
template <class T, class Body>
HWY_INLINE void for_each_vector(int64_t count, const Body& body) {
  const Wide<T> wide;
  const auto lanes = static_cast<int64_t>(hn::Lanes(wide));
  int64_t i = 0;
  for (; i + 4 * lanes <= count; i += 4 * lanes) {
    HWY_UNROLL(4)
    for (int k = 0; k < 4; ++k) body(wide, i + k * lanes);
  }
  for (; i + lanes <= count; i += lanes) body(wide, i);
  for (; i < count; ++i) body(hn::CappedTag<T, 1>(), i);
}

template <class T, class D>
HWY_INLINE auto as(D /*tag*/) {
  return hn::Rebind<T, D>();
}

}  // namespace atomo::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
