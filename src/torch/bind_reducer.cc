#include <c10/core/InferenceMode.h>

#include "reducer/named_tensors.h"
#include "torch/bindings.h"
#include "torch/session.h"
#include "torch/tensors.h"
#include "torch/works.h"

namespace atomo::adapter {
namespace {

// This is the native half of atomo.Reducer, which has checked all arguments.
class NamedReducer {
 public:
  NamedReducer(const std::string& method, uint64_t seed, bool compare_every_call)
      : session_({.seed = seed,
                  .compare_every_call = compare_every_call,
                  .measure_variance = true,
                  .compare_names = true}) {
    named_ = std::make_unique<NamedTensors>(session_.table(), Method(method));
  }

  Session& session() { return session_; }

  // Contiguous tensors are coded where they lie, so fusing them copies nothing.
  WorkPtr all_reduce(std::vector<std::string> names, const Tensors& tensors, bool mean) {
    auto job = [this, names = std::move(names), tensors, mean](Reducer& reducer) {
      const c10::InferenceMode may_write_any_tensor;
      Tensors values;
      std::vector<NamedTensors::Item> items;
      std::byte* base = nullptr;
      for (size_t i = 0; i < tensors.size(); ++i) {
        const at::Tensor& own = values.emplace_back(tensors[i].resolve_neg().contiguous());
        if (base == nullptr && own.numel() > 0) base = bytes_of(own);
        items.push_back(
            {declaration(names[i], own), own.numel() > 0 ? distance(base, bytes_of(own)) : 0});
      }
      named_->all_reduce(reducer, items, base,
                         mean ? Combine::mean(reducer.size()) : Combine::sum());
      for (size_t i = 0; i < tensors.size(); ++i) {
        if (!values[i].is_same(tensors[i])) tensors[i].copy_(values[i]);
      }
    };
    return work_of(session_.submit({tensors, tensors, std::move(job), 0, true}), -1,
                   c10d::OpType::ALLREDUCE);
  }

  bool forget(const std::string& name) {
    bool known = false;
    session_.visit([&](Reducer* reducer) { known |= named_->forget(reducer, name); });
    return known;
  }

  // Call this before any job is submitted.
  void restore(const std::string& name, const at::Tensor& like) {
    named_->restore(declaration(name, like));
  }

 private:
  static Declaration declaration(const std::string& name, const at::Tensor& like) {
    return {name, like.sizes().vec(), dtype_of(like), Role::kListed};
  }

  std::unique_ptr<NamedTensors> named_;
  Session session_;  // It is the last member, so that its jobs end before the others go.
};

}  // namespace

void bind_reducer(pybind11::module_& module) {
  pybind11::class_<NamedReducer>(module, "NamedReducer")
      .def(pybind11::init<const std::string&, uint64_t, bool>())
      .def_property_readonly("session", &NamedReducer::session)
      .def("all_reduce", &NamedReducer::all_reduce, WithoutGil())
      .def("forget", &NamedReducer::forget, WithoutGil())
      .def("restore", &NamedReducer::restore);
}

}  // namespace atomo::adapter
