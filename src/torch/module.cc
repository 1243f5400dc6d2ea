#include <torch/csrc/distributed/c10d/ProcessGroup.hpp>

#include "atomo/version.h"
#include "kernels/cpu/target.h"
#include "torch/bindings.h"
#include "torch/devices.h"
#include "torch/wait_watchdog.h"

PYBIND11_MODULE(_C, module) {
  module.attr("version") = atomo::kVersion;
  module.def("vector_target", &atomo::cpu::vector_target);
  module.def("built_with_cuda", &atomo::adapter::built_with_cuda);
  module.def("require_supported_device",
             [](c10::Device device) { atomo::adapter::require_supported_device(device); });
  // This is the exit handler itself, since Ctrl-C could cut short one that was written in Python.
  module.def(
      "drain_workers",
      [](bool failing) {
        failing |= PySys_GetObject("last_value") != nullptr;  // An uncaught exception sets it.
        const pybind11::gil_scoped_release release;
        atomo::adapter::WaitWatchdog::drain_workers(failing);
      },
      pybind11::arg("failing") = false);
  // The result keeps the group until it is called, and then lets go of it without the GIL.
  module.def("hold_group", [](c10::intrusive_ptr<c10d::ProcessGroup> group) {
    return pybind11::cpp_function([group = std::move(group)]() mutable { group.reset(); },
                                  atomo::adapter::WithoutGil());
  });
  atomo::adapter::bind_session(module);
  atomo::adapter::bind_codec(module);
  atomo::adapter::bind_collectives(module);
  atomo::adapter::bind_reducer(module);
  atomo::adapter::bind_hook(module);
  atomo::adapter::bind_backend(module);
}
