#include <ATen/MemoryOverlap.h>
#include <c10/core/InferenceMode.h>
#include <torch/csrc/jit/python/pybind_utils.h>

#include <map>
#include <memory>

#include "reducer/unnamed_tensors.h"
#include "torch/bindings.h"
#include "torch/session.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

// The reducer's collectives, for Python callers that are not DDP. All tensors that one of these
// sees are on one kind of device. Each call returns a future of a list of tensors, as a c10d::Work
// does.
class Collectives {
 public:
  using Future = std::shared_ptr<torch::jit::PythonFutureWrapper>;
  // Declared parameters' numbers, each with its offset in bytes.
  using Layout = std::vector<std::pair<uint32_t, ptrdiff_t>>;

  Collectives(uint64_t seed, bool compare_every_call, bool measure_variance, bool compare_names)
      : session_({seed, compare_every_call, measure_variance, compare_names}) {
    unnamed_ = std::make_unique<UnnamedTensors>(session_.table());
  }

  Session& session() { return session_; }

  // Refuses now what a job would refuse later, when it could only fail the future.
  static void check(const at::Tensor& tensor, bool in_place) {
    require_supported_device(tensor);
    if (tensor.layout() != at::kStrided) {
      refuse("a tensor has layout ", tensor.layout(), "; only dense (strided) tensors are valid");
    }
    count_bytes(dtype_of(tensor), tensor.sizes().vec());
    if (in_place && at::has_internal_overlap(tensor) == at::MemOverlap::Yes) {
      refuse("a tensor of shape ", tensor.sizes(), " and strides ", tensor.strides(),
             " has entries that share memory, so it cannot be written in place; clone it first");
    }
  }

  Future all_reduce(const at::Tensor& tensor, const std::string& text, bool mean,
                    const std::string& key) {
    const Method method = key.empty() ? Method(text).without_feedback() : Method(text);
    return submit(tensor, {tensor}, [this, tensor, method, mean, key](Reducer& reducer) {
      const c10::InferenceMode may_write_any_tensor;
      const at::Tensor values = tensor.resolve_neg().contiguous();
      const Slot slot = {number_of(values, method, key), 0};
      reducer.all_reduce({&slot, 1}, bytes_of(values), bytes_of(values), combine(reducer, mean));
      if (!values.is_same(tensor)) tensor.copy_(values);
    });
  }

  // `output` is contiguous, and has one more dimension, for the ranks.
  Future all_gather(const at::Tensor& tensor, const std::string& text, const at::Tensor& output) {
    return submit(
        tensor, {output}, [this, tensor, method = Method(text), output](Reducer& reducer) {
          const at::Tensor values = tensor.resolve_neg().contiguous();
          reducer.all_gather(number_of(values, method, ""), bytes_of(values), bytes_of(output));
        });
  }

  uint32_t declare(const std::string& name, const at::Tensor& like, const std::string& method,
                   uint64_t warmup_steps) {
    return session_.table().add(
        {name, like.sizes().vec(), dtype_of(like), Method(method), warmup_steps});
  }

  // FSDP settles on a gradient's dtype only when it reduces it. No job that uses the parameter may
  // be queued.
  void retype(uint32_t parameter, const at::Tensor& like) {
    session_.table().retype(parameter, dtype_of(like));
  }

  Future all_reduce_bucket(const at::Tensor& bucket, const Layout& layout, bool mean) {
    return submit(bucket, {bucket}, [bucket, slots = slots_of(layout), mean](Reducer& reducer) {
      reducer.all_reduce(slots, bytes_of(bucket), bytes_of(bucket), combine(reducer, mean));
    });
  }

  // Both are contiguous. `input` holds, for each rank, what is laid out as `output` is.
  Future reduce_scatter_bucket(const at::Tensor& output, const at::Tensor& input,
                               const Layout& layout, bool mean) {
    return submit(output, {output}, [=, slots = slots_of(layout)](Reducer& reducer) {
      reducer.reduce_scatter(slots, output.nbytes(), bytes_of(input), bytes_of(output),
                             combine(reducer, mean));
    });
  }

  Future collect(const at::Tensor& bucket, const Layout& layout) {
    return submit(bucket, {bucket}, [bucket, slots = slots_of(layout)](Reducer& reducer) {
      reducer.collect(slots, bytes_of(bucket));
    });
  }

  Future broadcast(const at::Tensor& bucket) {
    return submit(bucket, {bucket}, [bucket](Reducer& reducer) {
      reducer.broadcast(bytes_of(bucket), bucket.nbytes());
    });
  }

 private:
  static Combine combine(const Reducer& reducer, bool mean) {
    return mean ? Combine::mean(reducer.size()) : Combine::sum();
  }

  static std::vector<Slot> slots_of(const Layout& layout) {
    std::vector<Slot> slots;
    slots.reserve(layout.size());
    for (const auto& [parameter, offset] : layout) slots.push_back({parameter, offset});
    return slots;
  }

  // Only jobs call this: the list of unnamed tensors may hand an old number to a new shape, which
  // must not happen while a job that uses it is queued.
  uint32_t number_of(const at::Tensor& tensor, const Method& method, const std::string& key) {
    const size_t place = places_.try_emplace(key, places_.size()).first->second;
    return unnamed_->number(place, method, dtype_of(tensor), tensor.sizes().vec());
  }

  Future submit(const at::Tensor& tensor, const std::vector<at::Tensor>& result, Session::Job job) {
    return std::make_shared<torch::jit::PythonFutureWrapper>(
        session_.submit(tensor, result, std::move(job)));
  }

  std::unique_ptr<UnnamedTensors> unnamed_;
  std::map<std::string, size_t> places_;  ///< In the list of unnamed tensors, by key.
  Session session_;                       ///< Last, so that its jobs end before the rest goes.
};

}  // namespace

void bind_collectives(pybind11::module_& module) {
  pybind11::class_<Collectives>(module, "Collectives")
      .def(pybind11::init<uint64_t, bool, bool, bool>(), pybind11::arg(), pybind11::arg(),
           pybind11::arg(), pybind11::arg("compare_names") = false)
      .def_static("check", &Collectives::check)
      .def_property_readonly("session", &Collectives::session)
      .def("declare", &Collectives::declare)
      .def("retype", &Collectives::retype)
      .def("all_reduce", &Collectives::all_reduce, pybind11::arg(), pybind11::arg(),
           pybind11::arg(), pybind11::arg("key") = "", WithoutGil())
      .def("all_gather", &Collectives::all_gather, WithoutGil())
      .def("all_reduce_bucket", &Collectives::all_reduce_bucket, WithoutGil())
      .def("reduce_scatter_bucket", &Collectives::reduce_scatter_bucket, WithoutGil())
      .def("collect", &Collectives::collect, WithoutGil())
      .def("broadcast", &Collectives::broadcast, WithoutGil());
}

}  // namespace atomo::adapter
