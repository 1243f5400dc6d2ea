#include "torch/origin.h"

#include <utility>

#include "torch/exact.h"

namespace atomo::adapter {
namespace {

thread_local Origin inherited_origin = Origin::kUnknown;

}  // namespace

Origin origin_of_call(const OriginFinder& find) { return find(inherited_origin); }

CallContext CallContext::current(const OriginFinder& find) {
  if (is_exact()) return {.exact = true};
  return {.origin = origin_of_call(find)};
}

void CallContext::relay(c10::ivalue::Future& from, c10::ivalue::Future& to) const {
  const CallContext before = {set_exact(exact), std::exchange(inherited_origin, origin)};
  if (from.hasError()) {
    to.setError(from.exception_ptr());
  } else {
    to.markCompleted(from.value());
  }
  set_exact(before.exact);
  inherited_origin = before.origin;
}

}  // namespace atomo::adapter
