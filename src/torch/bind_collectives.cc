#include <c10/core/InferenceMode.h>

#include <map>
#include <memory>

#include "reducer/turns.h"
#include "reducer/unnamed_tensors.h"
#include "torch/bindings.h"
#include "torch/session.h"
#include "torch/tensors.h"
#include "torch/works.h"

namespace atomo::adapter {
namespace {

// Offers the reducer's collectives to Python callers that are not DDP. All tensors that one of
// these sees are on one kind of device.
class Collectives {
 public:
  // Lists declared parameters' numbers, each with its offset in bytes.
  using Layout = std::vector<std::pair<uint32_t, ptrdiff_t>>;

  Collectives(uint64_t seed, bool compare_every_call, bool measure_variance, bool compare_names)
      : session_({seed, compare_every_call, measure_variance, compare_names}) {
    unnamed_ = std::make_unique<UnnamedTensors>(session_.table());
    turns_ = std::make_unique<Turns>(session_.table());
  }

  Session& session() { return session_; }

  WorkPtr all_reduce(const at::Tensor& tensor, const std::string& text, bool mean,
                     const std::string& key) {
    auto job = [this, tensor, method = Method(text), mean, key](Reducer& reducer) {
      const c10::InferenceMode may_write_any_tensor;
      const at::Tensor values = tensor.resolve_neg().contiguous();
      const Slot slot = {number_of(values, method, key), 0};
      if (!key.empty() && method.options().feedback) take_turn(reducer, key, slot);
      reducer.all_reduce({&slot, 1}, bytes_of(values), bytes_of(values), combine(reducer, mean));
      if (!values.is_same(tensor)) tensor.copy_(values);
    };
    return submit({tensor}, std::move(job), std::hash<std::string>()(key));
  }

  // `output` is contiguous, and has one more dimension, for the ranks.
  WorkPtr all_gather(const at::Tensor& tensor, const std::string& text, const at::Tensor& output) {
    return submit(
        {output, tensor}, [this, tensor, method = Method(text), output](Reducer& reducer) {
          const at::Tensor values = tensor.resolve_neg().contiguous();
          const uint32_t number =
              unnamed_->number(place_of(""), method, dtype_of(values), values.sizes().vec());
          reducer.all_gather(number, bytes_of(values), bytes_of(output));
        });
  }

  // Both are contiguous. `input` has one more dimension than `output`, for the ranks.
  WorkPtr reduce_scatter(const at::Tensor& output, const at::Tensor& input, const std::string& text,
                         bool mean) {
    return submit(
        {output, input},
        [this, output, input, method = Method(text), mean](Reducer& reducer) {
          reducer.reduce_scatter(number_of(output, method, ""), bytes_of(input), bytes_of(output),
                                 combine(reducer, mean));
        },
        std::hash<std::string>()(""));
  }

  uint32_t declare(const std::string& name, const at::Tensor& like, Role role,
                   const std::string& method, uint64_t warmup_steps) {
    return session_.table().add(
        specify({name, like.sizes().vec(), dtype_of(like), role}, Method(method), warmup_steps));
  }

  // FSDP settles on a gradient's dtype only when it reduces it. No job that uses the parameter may
  // be queued.
  void retype(uint32_t parameter, const at::Tensor& like) {
    session_.table().retype(parameter, dtype_of(like));
  }

  WorkPtr all_reduce_bucket(const at::Tensor& bucket, const Layout& layout, bool mean) {
    return submit({bucket}, [bucket, slots = slots_of(layout), mean](Reducer& reducer) {
      reducer.all_reduce(slots, bytes_of(bucket), bytes_of(bucket), combine(reducer, mean));
    });
  }

  // Both are contiguous. `input` holds, for each rank, what is laid out as `output` is.
  WorkPtr reduce_scatter_bucket(const at::Tensor& output, const at::Tensor& input,
                                const Layout& layout, bool mean) {
    return submit({output, input}, [=, slots = slots_of(layout)](Reducer& reducer) {
      reducer.reduce_scatter(slots, output.nbytes(), bytes_of(input), bytes_of(output),
                             combine(reducer, mean));
    });
  }

  WorkPtr collect(const at::Tensor& bucket, const Layout& layout) {
    return submit({bucket}, [bucket, slots = slots_of(layout)](Reducer& reducer) {
      reducer.collect(slots, bytes_of(bucket));
    });
  }

  WorkPtr broadcast(const at::Tensor& bucket) {
    return submit({bucket}, [bucket](Reducer& reducer) {
      this_job::wait_for_earlier(this_job::Milestone::kDone);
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

  // Only jobs call this: an old number may go to a new shape, which must not happen while a job
  // that uses it is queued.
  uint32_t number_of(const at::Tensor& tensor, const Method& method, const std::string& key) {
    const uint32_t number =
        unnamed_->number(place_of(key), method, dtype_of(tensor), tensor.sizes().vec(),
                         key.empty() ? Role::kUnnamed : Role::kKeyed);
    if (!key.empty()) session_.table().note_key(number);
    return number;
  }

  // Frees the residuals of the key's old shapes. This comes before the reducer's call, after which
  // later jobs may have begun.
  void take_turn(Reducer& reducer, const std::string& key, const Slot& slot) {
    std::vector<uint32_t> overdue;
    turns_->take(key, Role::kKeyed, {&slot, 1}, overdue);
    for (const uint32_t number : overdue) reducer.forget(number);
  }

  size_t place_of(const std::string& key) {
    return places_.try_emplace(key, places_.size()).first->second;
  }

  // The first tensor is the result.
  WorkPtr submit(Tensors tensors, Job job, size_t series = 0) {
    Tensors result = {tensors.front()};
    return work_of(
        session_.submit({std::move(tensors), std::move(result), std::move(job), series, true}), -1,
        c10d::OpType::UNKNOWN);
  }

  std::unique_ptr<UnnamedTensors> unnamed_;
  std::map<std::string, size_t> places_;  // Each key has a place of its own in `unnamed_`.
  std::unique_ptr<Turns> turns_;
  Session session_;  // It is the last member, so that its jobs end before the others go.
};

}  // namespace

void bind_collectives(pybind11::module_& module) {
  pybind11::class_<Collectives>(module, "Collectives")
      .def(pybind11::init<uint64_t, bool, bool, bool>(), pybind11::arg(), pybind11::arg(),
           pybind11::arg(), pybind11::arg("compare_names") = false)
      .def_static("check", &require_reducible)
      .def_property_readonly("session", &Collectives::session)
      .def("declare", &Collectives::declare)
      .def("retype", &Collectives::retype)
      .def("all_reduce", &Collectives::all_reduce, pybind11::arg(), pybind11::arg(),
           pybind11::arg(), pybind11::arg("key") = "", WithoutGil())
      .def("all_gather", &Collectives::all_gather, WithoutGil())
      .def("reduce_scatter", &Collectives::reduce_scatter, WithoutGil())
      .def("all_reduce_bucket", &Collectives::all_reduce_bucket, WithoutGil())
      .def("reduce_scatter_bucket", &Collectives::reduce_scatter_bucket, WithoutGil())
      .def("collect", &Collectives::collect, WithoutGil())
      .def("broadcast", &Collectives::broadcast, WithoutGil());
}

}  // namespace atomo::adapter
