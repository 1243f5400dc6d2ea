#include <pybind11/chrono.h>

#include "torch/bindings.h"
#include "torch/compressing_backend.h"
#include "torch/exact.h"

namespace atomo::adapter {
namespace {

// The three functions belong to modules, and so outlive every group without being held.
c10::intrusive_ptr<CompressingBackend> make_backend(
    StorePtr store, BackendPtr host, BackendPtr own, const std::optional<BackendPtr>& device,
    const std::string& method, uint64_t min_bytes, bool only_gradients, uint64_t seed,
    const std::string& host_report, pybind11::handle join, pybind11::handle find_origin,
    pybind11::handle note_unknown) {
  const auto join_in_python = [join](const Membership& member) {
    const pybind11::gil_scoped_acquire gil;
    return join(member.store, member.rank, member.size, member.timeout, member.name,
                member.device ? pybind11::cast(member.device) : pybind11::none())
        .cast<BackendPtr>();
  };
  const auto find_in_python = [find_origin](Origin inherited) {
    if (Py_IsInitialized() == 0) return inherited;
    const pybind11::gil_scoped_acquire gil;
    return find_origin(inherited).cast<Origin>();
  };
  const auto note_in_python = [note_unknown] {
    const pybind11::gil_scoped_acquire gil;
    note_unknown();
  };
  return c10::make_intrusive<CompressingBackend>(
      std::move(store), std::move(host), std::move(own), device.value_or(nullptr),
      BackendSettings{Method(method), min_bytes, only_gradients, seed, host_report, join_in_python,
                      warn_in_python, find_in_python, note_in_python});
}

// `find` belongs to a module too.
void watch_ddp(CompressingBackend& backend, StorePtr store, std::chrono::milliseconds patience,
               pybind11::handle find) {
  backend.watch_ddp({std::move(store), backend.getSize(), patience},
                    [find](const at::Tensor& parameter) {
                      const pybind11::gil_scoped_acquire gil;
                      return find(parameter).cast<std::shared_ptr<c10d::Reducer>>();
                    });
}

}  // namespace

void bind_backend(pybind11::module_& module) {
  pybind11::enum_<Origin>(module, "Origin")
      .value("UNKNOWN", Origin::kUnknown)
      .value("GRADIENT", Origin::kGradient)
      .value("NO_GRADIENT", Origin::kNoGradient);
  pybind11::class_<CompressingBackend, c10d::Backend, c10::intrusive_ptr<CompressingBackend>>(
      module, "Backend")
      .def(pybind11::init(&make_backend))
      .def("watch_ddp", &watch_ddp)
      .def("inner",
           [](const CompressingBackend& backend, c10::Device device) -> BackendPtr {
             return backend.inner(device);
           })
      // split_group copies these for the new group.
      .def_property_readonly("options",
                             [](const CompressingBackend& backend) -> pybind11::object {
                               return pybind11::cast(backend.inner(c10::kCUDA)).attr("options");
                             })
      .def("session", &CompressingBackend::session,
           pybind11::return_value_policy::reference_internal)
      // new_group calls this on the ranks that it leaves out, for NCCL's split. A new group of this
      // backend connects afresh, and so needs nothing from them.
      .def("perform_nocolor_split",
           [](const CompressingBackend& /*backend*/, const pybind11::object& /*device*/) {});
  module.def("set_exact", &set_exact);
}

}  // namespace atomo::adapter
