#include "atomo/version.h"
#include "kernels/cpu/convert.h"
#include "reducer/worker.h"
#include "torch/bindings.h"
#include "torch/devices.h"

PYBIND11_MODULE(_C, module) {
  module.attr("version") = atomo::kVersion;
  module.def("vector_target", &atomo::cpu::vector_target);
  module.def("built_with_cuda", &atomo::adapter::built_with_cuda);
  module.def("require_supported_device",
             [](c10::Device device) { atomo::adapter::require_supported_device(device); });
  module.def("drain_workers", &atomo::Worker::drain_all, atomo::adapter::WithoutGil());
  atomo::adapter::bind_session(module);
  atomo::adapter::bind_codec(module);
  atomo::adapter::bind_collectives(module);
  atomo::adapter::bind_hook(module);
  atomo::adapter::bind_backend(module);
  atomo::adapter::bind_sharding(module);
}
