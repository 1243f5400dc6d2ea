#include "torch/exact.h"

#include <ATen/ThreadLocalPythonObjects.h>

namespace atomo::adapter {
namespace {

using ThreadObjects = at::impl::ThreadLocalPythonObjects;

constexpr const char* kExactKey = "atomo.exact";

}  // namespace

bool is_exact() {
  return ThreadObjects::contains(kExactKey) && ThreadObjects::get(kExactKey) != nullptr;
}

bool set_exact(bool exact) {
  // It holds no Python object and is never destroyed, so no thread needs the GIL to drop it.
  static const std::shared_ptr<c10::SafePyObject> mark(new c10::SafePyObject(nullptr, nullptr),
                                                       [](c10::SafePyObject* /*unowned*/) {});
  const bool before = is_exact();
  ThreadObjects::set(kExactKey, exact ? mark : nullptr);
  return before;
}

}  // namespace atomo::adapter
