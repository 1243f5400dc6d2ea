#include <torch/csrc/jit/python/pybind_utils.h>

#include <torch/csrc/distributed/c10d/reducer.hpp>

#include "torch/bindings.h"
#include "torch/hook_state.h"

namespace atomo::adapter {
namespace {

// Under join(divide_by_initial_world_size=False), DDP counts the ranks that are still training, but
// tells no hook. The count is a protected member, which a subclass may name.
struct ActiveRanks : c10d::Reducer {
  static std::optional<int> of(const c10d::Reducer& reducer) {
    const int count = reducer.*&ActiveRanks::div_factor_;
    return count > 0 ? std::optional(count) : std::nullopt;
  }
};

class NativeHook final : public c10d::CppCommHookInterface<std::shared_ptr<HookState>> {
 public:
  NativeHook(std::shared_ptr<HookState> state, const c10d::Reducer& owner)
      : CppCommHookInterface(std::move(state)), owner_(owner) {}

  FuturePtr runHook(c10d::GradBucket& bucket) override {
    return state_->reduce(bucket, bucket.getBuffer(), ActiveRanks::of(owner_));
  }

 private:
  const c10d::Reducer& owner_;
};

void attach(std::shared_ptr<HookState> state, const std::shared_ptr<c10d::Reducer>& reducer) {
  reducer->register_comm_hook(std::make_unique<NativeHook>(std::move(state), *reducer));
}

// DDP wants a Python hook's future to hold a Python object. The result is the bucket itself, so
// that object can be made here, and the worker runs no Python.
std::shared_ptr<torch::jit::PythonFutureWrapper> run_from_python(HookState& state,
                                                                 const c10d::GradBucket& bucket,
                                                                 const c10d::Reducer* owner) {
  c10::IValue result =
      torch::jit::toIValue(pybind11::cast(bucket.getBuffer()), c10::PyObjectType::get());
  const pybind11::gil_scoped_release release;
  return std::make_shared<torch::jit::PythonFutureWrapper>(state.reduce(
      bucket, std::move(result), owner != nullptr ? ActiveRanks::of(*owner) : std::nullopt));
}

}  // namespace

void bind_hook(pybind11::module_& module) {
  pybind11::class_<HookState, std::shared_ptr<HookState>>(module, "HookState")
      .def(pybind11::init([](const std::string& method, uint64_t seed) {
        return std::make_shared<HookState>(Method(method), seed);
      }))
      .def_property_readonly("method", [](HookState& state) { return state.method().str(); })
      .def("connect", &HookState::connect)
      .def("declare", &HookState::declare)
      .def("attach", &attach)
      .def("run", &run_from_python)
      .def("stats", [](HookState& state) { return to_python(state.stats()); });
}

}  // namespace atomo::adapter
