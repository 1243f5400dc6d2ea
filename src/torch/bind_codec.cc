#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <sys/mman.h>

#include <mutex>
#include <optional>
#include <unordered_map>

#include "atomo/codec.h"
#include "atomo/probabilities.h"
#include "codec/cpu_engine.h"
#include "codec/stored_codec.h"
#include "collective/route.h"
#include "core/exchange_names.h"
#include "core/ranks.h"
#include "reducer/declaration.h"
#include "torch/bindings.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

at::Tensor plain(const at::Tensor& tensor) {
  require_dense(tensor);
  if (is_capturing(tensor.device())) refuse(kRefusalOfCapture);
  count_entries(tensor.sizes().vec());  // This refuses a huge expanded view before it is copied.
  return tensor.detach().resolve_neg().contiguous();
}

std::span<std::byte> payload_bytes(const at::Tensor& payload) {
  if (payload.scalar_type() != at::kByte || payload.dim() != 1) {
    refuse("a payload has dtype ", payload.scalar_type(), " and shape ", payload.sizes(),
           "; a valid one is a 1-D uint8 tensor");
  }
  return {bytes_of(payload), payload.nbytes()};
}

at::Tensor writable(const at::Tensor& out, at::Device device) {
  if (out.layout() != at::kStrided || !out.is_contiguous() || out.is_neg() ||
      out.device() != device) {
    refuse("`out`, of shape ", out.sizes(), " on ", out.device(),
           ", must be dense and contiguous, and on ", device);
  }
  require_storage(out);
  return out;
}

// Faulting in a large tensor 4 KB at a time takes several times as long as decoding into it.
at::Tensor fresh(at::IntArrayRef shape, at::TensorOptions options) {
  at::Tensor tensor = at::empty(shape, options);
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = size_t{2} << 20;
  void* first = tensor.data_ptr();
  size_t num_bytes = tensor.nbytes();
  if (tensor.is_cpu() && std::align(kHugePage, kHugePage, first, num_bytes) != nullptr) {
    madvise(first, num_bytes / kHugePage * kHugePage, MADV_HUGEPAGE);  // This hint is free to fail.
  }
#endif
  return tensor;
}

// Python threads may share a codec, and call it without the GIL. A CUDA tensor is coded on the
// current stream, and only its payload visits the host.
class TensorCodec {
 public:
  TensorCodec(const std::string& method, uint64_t max_decoded_bytes)
      : method_(method), max_decoded_bytes_(max_decoded_bytes) {}

  const std::string& method() const { return method_.str(); }

  at::Tensor encode(const at::Tensor& tensor, uint64_t seed, const std::optional<at::Tensor>& out) {
    const at::Tensor values = plain(tensor);
    const Tensor view = view_of(values);
    if (out) payload_bytes(writable(*out, values.device()));
    const auto capacity = static_cast<int64_t>(max_stored_bytes({method_, view.dtype, view.shape}));
    const at::Tensor room = out && out->is_cpu() ? *out : fresh({capacity}, at::kByte);
    int64_t size = 0;
    on(values.device(), [&](CodecContext place) {
      size = static_cast<int64_t>(encode_stored(place, method_, view, seed, payload_bytes(room)));
    });
    const at::Tensor payload = room.narrow(0, 0, size);
    if (!out) return payload.to(values.device(), at::kByte, false, /*copy=*/size < capacity);
    if (out->numel() < size) refuse("`out` has ", out->numel(), " bytes; it needs ", size);
    return out->is_cpu() ? payload : out->narrow(0, 0, size).copy_(payload);
  }

  at::Tensor decode(const at::Tensor& payload, const std::optional<at::Tensor>& out) {
    const at::Tensor bytes = plain(payload).cpu();
    const at::Device device = payload.device();
    at::Tensor result;
    on(device, [&](CodecContext place) {
      decode_stored(
          place, method_, max_decoded_bytes_, payload_bytes(bytes), [&](const PayloadInfo& info) {
            result = out ? writable(*out, device)
                         : fresh(info.shape, at::dtype(scalar_type_of(info.dtype)).device(device));
            return view_of(result);
          });
    });
    return result;
  }

 private:
  struct OnStream {
    std::shared_ptr<Engine> engine;
    std::unique_ptr<CodecMemory> memory;
  };

  void on(at::Device device, FunctionRef<void(CodecContext)> action) {
    const std::lock_guard lock(mutex_);
    if (device.is_cpu()) {
      host_.set_threads(at::get_num_threads());
      return action({host_, true, host_memory_});
    }
    const c10::DeviceGuard guard(device);
    const c10::Stream stream = current_stream(device);
    auto found = streams_.find(stream);
    if (found == streams_.end()) {
      found = streams_.emplace(stream, OnStream{make_device_engine(stream), nullptr}).first;
    }
    action({*found->second.engine, false, found->second.memory});
  }

  Method method_;
  uint64_t max_decoded_bytes_;
  std::mutex mutex_;
  CpuEngine host_;
  std::unique_ptr<CodecMemory> host_memory_;
  std::unordered_map<c10::Stream, OnStream> streams_;
};

std::string method_of(const at::Tensor& payload) {
  const at::Tensor bytes = plain(payload).cpu();
  return inspect(payload_bytes(bytes)).method.str();
}

// Returns a layer's payload bytes and its exchange, in an all-reduce among so many ranks.
std::pair<size_t, std::string_view> plan(const std::string& method, const at::Tensor& like,
                                         Role role, int64_t ranks) {
  const ParameterSpec spec =
      specify({"", like.sizes().vec(), dtype_of(like), role}, Method(method));
  const Route route = route_all_reduce(spec.method, spec.dtype, spec.shape, checked_ranks(ranks));
  return {planned_bytes(route.pieces), name_of(route.exchange)};
}

at::Tensor tensor_probabilities(const at::Tensor& coefficients, double budget) {
  count_entries(coefficients.sizes().vec());
  const at::Tensor values = coefficients.detach().to(at::kCPU, at::kDouble).contiguous();
  return at::tensor(
      probabilities({values.const_data_ptr<double>(), static_cast<size_t>(values.numel())}, budget),
      at::kDouble);
}

}  // namespace

void bind_codec(pybind11::module_& module) {
  module.attr("default_method") = kDefaultMethod;
  module.attr("default_max_decoded_bytes") = kDefaultMaxDecodedBytes;
  module.attr("max_ranks") = kMaxRanks;
  pybind11::class_<Method>(module, "Method")
      .def(pybind11::init<std::string_view>())
      .def_property_readonly("mixes_entries", &mixes_entries)
      .def("__str__", &Method::str)
      .def("codes_like", &Method::codes_like)
      .def_property_readonly("needs_shape", &Method::needs_shape)
      .def_property_readonly("feedback", [](const Method& own) { return own.options().feedback; });
  pybind11::class_<TensorCodec>(module, "Codec")
      .def(pybind11::init<const std::string&, uint64_t>())
      .def_property_readonly("method", &TensorCodec::method)
      .def("encode", &TensorCodec::encode, WithoutGil())
      .def("decode", &TensorCodec::decode, WithoutGil());
  pybind11::enum_<Role>(module, "Role")
      .value("PARAMETER", Role::kParameter)
      .value("NORM_WEIGHT", Role::kNormWeight);
  module.def("require_storage", [](const at::Tensor& tensor) { require_storage(tensor); });
  module.def("plan", &plan);
  module.def("method_of", &method_of, WithoutGil());
  module.def("probabilities", &tensor_probabilities, WithoutGil());
}

}  // namespace atomo::adapter
