#include "atomo/version.h"
#include "kernels/cpu/convert.h"
#include "reducer/worker.h"
#include "torch/bindings.h"
#include "torch/devices.h"

namespace py = pybind11;

namespace atomo::adapter {

py::dict to_python(const Stats& stats) {
  using py::literals::operator""_a;
  py::list layers;
  for (const LayerStats& layer : stats.layers) {
    layers.append(
        py::dict("name"_a = layer.name, "shape"_a = layer.shape, "dtype"_a = name_of(layer.dtype),
                 "method"_a = layer.method, "exchange"_a = layer.exchange, "steps"_a = layer.steps,
                 "dense_bytes"_a = layer.dense_bytes, "payload_bytes"_a = layer.payload_bytes));
  }
  return py::dict("steps"_a = stats.steps, "dense_bytes"_a = stats.dense_bytes,
                  "payload_bytes"_a = stats.payload_bytes, "wire_bytes"_a = stats.wire_bytes,
                  "compute_seconds"_a = stats.compute_seconds,
                  "encode_seconds"_a = stats.encode_seconds,
                  "exchange_seconds"_a = stats.exchange_seconds,
                  "decode_seconds"_a = stats.decode_seconds, "layers"_a = layers);
}

}  // namespace atomo::adapter

PYBIND11_MODULE(_C, module) {
  module.attr("version") = atomo::kVersion;
  module.def("vector_target", &atomo::cpu::vector_target);
  module.def("built_with_cuda", &atomo::adapter::built_with_cuda);
  module.def("require_supported_device",
             [](c10::Device device) { atomo::adapter::require_supported_device(device); });
  module.def("drain_workers", &atomo::Worker::drain_all, py::call_guard<py::gil_scoped_release>());
  atomo::adapter::bind_codec(module);
  atomo::adapter::bind_collectives(module);
  atomo::adapter::bind_hook(module);
}
