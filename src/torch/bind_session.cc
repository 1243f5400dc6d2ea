#include <ATen/ops/empty.h>

#include <algorithm>

#include "torch/bindings.h"
#include "torch/session.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

namespace py = pybind11;
using py::literals::operator""_a;

// A worker may need the GIL to end a job that holds up the session.
template <class Action>
auto without_gil(const Action& action) {
  const py::gil_scoped_release release;
  return action();
}

py::dict stats_of(Session& session) {
  const Stats stats = without_gil([&] { return session.stats(); });
  const auto wait_seconds = without_gil([&] { return session.wait_seconds(); });
  py::list layers;
  for (const LayerStats& layer : stats.layers) {
    layers.append(
        py::dict("name"_a = layer.name, "shape"_a = layer.shape, "dtype"_a = name_of(layer.dtype),
                 "method"_a = layer.method, "exchange"_a = layer.exchange, "steps"_a = layer.steps,
                 "dense_bytes"_a = layer.dense_bytes, "payload_bytes"_a = layer.payload_bytes,
                 "ratio"_a = layer.ratio, "variance"_a = layer.variance));
  }
  return py::dict(
      "host_bytes"_a = stats.host_bytes, "ring_bytes"_a = stats.ring_bytes, "steps"_a = stats.steps,
      "dense_bytes"_a = stats.dense_bytes, "payload_bytes"_a = stats.payload_bytes,
      "wire_bytes"_a = stats.wire_bytes, "compute_seconds"_a = stats.compute_seconds,
      "encode_seconds"_a = stats.encode_seconds, "exchange_seconds"_a = stats.exchange_seconds,
      "decode_seconds"_a = stats.decode_seconds, "wait_seconds"_a = wait_seconds,
      "layers"_a = layers);
}

uintptr_t id_of(const Session& session) { return reinterpret_cast<uintptr_t>(&session); }

// `listener` belongs to a module, and so outlives every session without being held. It is given the
// session's id, and returns None if it has heard enough.
void listen_in_python(Session& session, uint64_t steps, py::handle listener) {
  session.listen(steps, [listener, id = id_of(session)] {
    if (Py_IsInitialized() == 0) return Session::kNever;
    const py::gil_scoped_acquire gil;
    return listener(id).cast<std::optional<uint64_t>>().value_or(Session::kNever);
  });
}

// Holds the residual, the warm start and the loss scale. The tensors are flat, contiguous and on
// the host.
using StoredFeedback = std::tuple<at::Tensor, at::Tensor, float>;

at::Tensor tensor_of(std::span<const std::byte> bytes, DType dtype) {
  at::Tensor tensor =
      at::empty({static_cast<int64_t>(bytes.size() / size_of(dtype))}, scalar_type_of(dtype));
  std::copy(bytes.begin(), bytes.end(), bytes_of(tensor));
  return tensor;
}

py::dict describe(const ParameterSpec& spec, const Progress& progress) {
  std::optional<StoredFeedback> feedback;
  if (const auto& saved = progress.residual) {
    feedback = {tensor_of(saved->values, saved->dtype),
                tensor_of(std::as_bytes(std::span(saved->warm)), DType::kFloat32),
                saved->loss_scale};
  }
  return py::dict("name"_a = spec.name, "shape"_a = spec.shape, "method"_a = spec.method.str(),
                  "step"_a = progress.step,
                  "chosen"_a = progress.chosen ? progress.chosen->str() : "", "kept"_a = feedback);
}

py::list progress_of(Session& session, bool with_residuals) {
  std::vector<Progress> all;
  if (with_residuals) all = without_gil([&] { return session.progress(); });
  py::list layers;
  for (uint32_t i = 0; i < session.table().size(); ++i) {
    Progress progress = i < all.size() ? std::move(all[i]) : session.table().progress(i);
    if (!with_residuals) progress.residual = nullptr;
    layers.append(describe(session.table().spec(i), progress));
  }
  return layers;
}

void restore(Session& session, uint32_t parameter, uint64_t step, const std::string& chosen,
             const std::optional<StoredFeedback>& feedback) {
  Progress progress = {step, chosen.empty() ? std::nullopt : std::optional(Method(chosen)), {}};
  if (feedback) {
    const auto& [values, warm, scale] = *feedback;
    const float* floats = warm.const_data_ptr<float>();
    progress.residual = std::make_shared<SavedResidual>(
        SavedResidual{dtype_of(values),
                      {bytes_of(values), bytes_of(values) + values.nbytes()},
                      {floats, floats + warm.numel()},
                      scale});
  }
  session.table().restore(parameter, std::move(progress));
}

}  // namespace

void bind_session(pybind11::module_& module) {
  module.def("host_report", [](const std::string& setting, int rank, int ranks) {
    return py::bytes(host_report(setting, rank, ranks));
  });
  module.def("count_hosts", [](const std::vector<std::string>& reports) {
    const Hosts hosts(reports);
    return hosts.is_off() ? 1 : hosts.count();
  });
  py::class_<LinkFacts>(module, "LinkFacts")
      .def_readonly("hosts", &LinkFacts::hosts)
      .def_readonly("has_two_levels", &LinkFacts::has_two_levels)
      .def_readonly("seconds_a_byte", &LinkFacts::seconds_a_byte);
  py::class_<Session>(module, "Session")
      .def_property_readonly("id", &id_of)
      .def("listen", &listen_in_python)
      .def("time_link", &Session::time_link)
      .def("set_awaited", &Session::set_awaited)
      .def("is_busy", &Session::is_busy, WithoutGil())
      .def("link", [](Session& session) { return session.table().link(); })
      .def("connect", &Session::connect)
      .def("follow_loss_scale", &Session::follow_loss_scale)
      .def("reseed", &Session::reseed, WithoutGil())
      .def("send_exact", &Session::send_exact)
      .def("end_step", &Session::end_step)
      .def("stats", &stats_of)
      .def("progress", &progress_of)
      .def("restore", &restore);
}

}  // namespace atomo::adapter
