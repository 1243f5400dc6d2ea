#include <pybind11/chrono.h>
#include <torch/csrc/jit/python/pybind_utils.h>

#include "core/text.h"
#include "torch/bindings.h"
#include "torch/ddp_internals.h"
#include "torch/hook_state.h"

namespace atomo::adapter {
namespace {

class NativeHook final : public c10d::CppCommHookInterface<std::shared_ptr<HookState>> {
 public:
  NativeHook(std::shared_ptr<HookState> state, const c10d::Reducer& owner)
      : CppCommHookInterface(std::move(state)), owner_(owner), group_(Ddp::group(owner)) {}

  FuturePtr runHook(c10d::GradBucket& bucket) override {
    if (Ddp::group(owner_) != group_) {
      refuse(
          "the model's process group has changed since atomo.register; wrap the module in a new "
          "DistributedDataParallel, and register that");
    }
    return state_->reduce(bucket, bucket.getBuffer(), Ddp::divisor(owner_), &owner_);
  }

 private:
  const c10d::Reducer& owner_;
  const c10d::ProcessGroup* group_;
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
      bucket, std::move(result), owner != nullptr ? Ddp::divisor(*owner) : std::nullopt, owner));
}

}  // namespace

void bind_hook(pybind11::module_& module) {
  module.def("reduced_parameters",
             [](const c10d::Reducer& reducer) { return Ddp::parameters(reducer).vec(); });
  pybind11::class_<Baseline, std::shared_ptr<Baseline>>(module, "Baseline")
      .def("report", &Baseline::report)
      .def("subtract", [](Baseline& own, const at::Tensor& reports) { own.subtract(reports); })
      .def("add_back", &Baseline::add_back);
  pybind11::class_<Accumulation>(module, "Accumulation")
      .def(pybind11::init())
      .def("connect",
           [](Accumulation& own, c10::intrusive_ptr<c10d::Store> store, int size,
              std::chrono::milliseconds patience) {
             own.connect({std::move(store), size, patience}, warn_in_python);
           })
      .def("before_adding", &Accumulation::before_adding)
      .def(
          "baseline_of",
          [](Accumulation& own, const at::Tensor& bucket, const at::Tensor& parameter) {
            return own.baseline_of(bucket, {parameter});
          },
          WithoutGil());
  pybind11::class_<HookState, std::shared_ptr<HookState>>(module, "HookState")
      .def(pybind11::init([](const std::string& method, uint64_t seed, uint64_t warmup_steps) {
        return std::make_shared<HookState>(Method(method), seed, warmup_steps);
      }))
      .def_property_readonly("session", &HookState::session)
      .def_property_readonly("accumulation", &HookState::accumulation)
      .def("declare",
           [](HookState& state, const at::Tensor& parameter, const std::string& name,
              const std::string& method,
              Role role) { return state.declare(parameter, name, Method(method), role); })
      .def("attach", &attach)
      .def("run", &run_from_python);
}

}  // namespace atomo::adapter
