#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <mutex>
#include <optional>

#include "atomo/codec.h"
#include "atomo/probabilities.h"
#include "torch/bindings.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

at::Tensor plain(const at::Tensor& tensor) {
  require_supported_device(tensor);
  if (tensor.layout() != at::kStrided) {
    refuse("a tensor has layout ", tensor.layout(), "; only dense (strided) tensors are valid");
  }
  return tensor.detach().resolve_neg().contiguous();
}

std::span<std::byte> payload_bytes(const at::Tensor& payload) {
  if (payload.scalar_type() != at::kByte || payload.dim() != 1) {
    refuse("a payload has dtype ", payload.scalar_type(), " and shape ", payload.sizes(),
           "; a valid one is a 1-D uint8 tensor");
  }
  return {bytes_of(payload), payload.nbytes()};
}

const at::Tensor& writable(const at::Tensor& out) {
  require_supported_device(out);
  if (out.layout() != at::kStrided || !out.is_contiguous() || out.is_neg()) {
    refuse("`out`, of shape ", out.sizes(), ", must be dense and contiguous");
  }
  return out;
}

// Python threads may share a codec, and call it without the GIL.
class TensorCodec {
 public:
  TensorCodec(const std::string& method, uint64_t max_decoded_bytes)
      : codec_(Method(method), max_decoded_bytes) {}

  const std::string& method() const { return codec_.method().str(); }

  at::Tensor encode(const at::Tensor& tensor, uint64_t seed, const std::optional<at::Tensor>& out) {
    const at::Tensor values = plain(tensor);
    const Tensor view = view_of(values);
    const std::lock_guard lock(mutex_);
    codec_.set_threads(at::get_num_threads());
    const auto capacity = static_cast<int64_t>(codec_.max_payload_bytes(view.dtype, view.shape));
    const at::Tensor room = out ? writable(*out) : at::empty({capacity}, at::kByte);
    const auto size = static_cast<int64_t>(codec_.encode(view, seed, payload_bytes(room)));
    const at::Tensor payload = room.narrow(0, 0, size);
    return out || size == capacity ? payload : payload.clone();
  }

  at::Tensor decode(const at::Tensor& payload, const std::optional<at::Tensor>& out) {
    const at::Tensor bytes = plain(payload);
    const std::lock_guard lock(mutex_);
    codec_.set_threads(at::get_num_threads());
    at::Tensor result;
    codec_.decode(payload_bytes(bytes), [&](const PayloadInfo& info) {
      result = out ? writable(*out) : at::empty(info.shape, scalar_type_of(info.dtype));
      return view_of(result);
    });
    return result;
  }

 private:
  std::mutex mutex_;
  Codec codec_;
};

std::string method_of(const at::Tensor& payload) {
  const at::Tensor bytes = plain(payload);
  return inspect(payload_bytes(bytes)).method.str();
}

at::Tensor tensor_probabilities(const at::Tensor& coefficients, double budget) {
  const at::Tensor values = coefficients.detach().to(at::kCPU, at::kDouble).contiguous();
  return at::tensor(
      probabilities({values.const_data_ptr<double>(), static_cast<size_t>(values.numel())}, budget),
      at::kDouble);
}

}  // namespace

void bind_codec(pybind11::module_& module) {
  using WithoutGil = pybind11::call_guard<pybind11::gil_scoped_release>;
  module.attr("default_method") = kDefaultMethod;
  module.attr("default_max_decoded_bytes") = kDefaultMaxDecodedBytes;
  pybind11::class_<TensorCodec>(module, "Codec")
      .def(pybind11::init<const std::string&, uint64_t>())
      .def_property_readonly("method", &TensorCodec::method)
      .def("encode", &TensorCodec::encode, WithoutGil())
      .def("decode", &TensorCodec::decode, WithoutGil());
  module.def("method_of", &method_of, WithoutGil());
  module.def("probabilities", &tensor_probabilities, WithoutGil());
}

}  // namespace atomo::adapter
