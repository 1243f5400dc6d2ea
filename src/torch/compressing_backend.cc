#include "torch/compressing_backend.h"

#include <c10/core/InferenceMode.h>
#include <pybind11/pybind11.h>

#include "core/method_lookup.h"
#include "torch/exact.h"
#include "torch/tensors.h"

namespace atomo::adapter {
namespace {

bool has_rows_and_columns(const at::Tensor& tensor) {
  return std::ranges::count_if(tensor.sizes(), [](int64_t size) { return size > 1; }) > 1;
}

at::Tensor end_to_end(const Tensors& tensors) {
  if (tensors.size() == 1) return tensors.front().resolve_neg().contiguous();
  Tensors flat;
  for (const at::Tensor& tensor : tensors) flat.push_back(tensor.reshape(-1));
  return at::cat(flat);
}

// NCCL lets go of an operation's inputs when its work is waited for, so only the caller's stream
// may do that. Returns a future for a side stream to wait for, or else makes the caller's stream
// wait.
FuturePtr order_after(const WorkPtr& exact) {
  if (!exact) return {};
  FuturePtr future = exact->getFuture();
  // A future without tensors, such as a batch's, has no event.
  if (future && future->hasValue() && !future->storages().empty()) return future;
  exact->wait();
  return {};
}

}  // namespace

CompressingBackend::Side::Side(ReducerOptions options) : session(std::move(options)) {
  unnamed = std::make_unique<UnnamedTensors>(session.table());
  session.time_link();
}

// A script may pass anything, so the ranks compare every call, except on a GPU, where the host
// would have to wait for that.
CompressingBackend::CompressingBackend(StorePtr store, BackendPtr host, BackendPtr own,
                                       BackendPtr device, BackendSettings settings)
    : ForwardingBackend(std::move(store), std::move(host), device),
      settings_(std::move(settings)),
      on_host_(std::make_unique<Side>(ReducerOptions{
          .seed = settings_.seed, .compare_every_call = true, .measure_variance = true})),
      on_device_(std::make_unique<Side>(
          ReducerOptions{.seed = ~settings_.seed, .measure_variance = true})) {
  if (atomo::is_exact(settings_.method) || getSize() == 1) return;
  on_host_->session.connect(std::move(own), c10::kCPU, settings_.host_report);
  if (device) on_device_->session.connect(std::move(device), c10::kCUDA, settings_.host_report);
  callbacks_ =
      std::make_unique<CallbackPool>();  // It is made after the worker, and so drained after it.
}

CompressingBackend::~CompressingBackend() {
  std::optional<pybind11::gil_scoped_release> without_gil;
  if (Py_IsInitialized() != 0 && PyGILState_Check() != 0) without_gil.emplace();
  on_host_.reset();
  on_device_.reset();
  callbacks_.reset();
  release();
}

// On a GPU the sums come after the exact operation, so their work stands for both.
WorkPtr CompressingBackend::start_after(WorkPtr exact, std::vector<Sum> sums, const auto& opts,
                                        const Tensors& results, c10d::OpType type) {
  if (!results.front().is_cpu())
    return start(std::move(sums), opts.reduceOp, opts.timeout, results);
  return joint_work({std::move(exact), start(std::move(sums), opts.reduceOp, opts.timeout)},
                    results, type);
}

WorkPtr CompressingBackend::hand_out(WorkPtr work) {
  return callbacks_ && work ? with_callers_context(std::move(work), settings_.find_origin) : work;
}

void CompressingBackend::order_after_compressed(bool hold_caller, FunctionRef<void()> call) {
  const int gpu = last_gpu_.exchange(-1);
  if (gpu < 0) return call();
  on_device_->session.order_after_jobs({c10::kCUDA, static_cast<c10::DeviceIndex>(gpu)},
                                       hold_caller, call);
}

WorkPtr CompressingBackend::allreduce(Tensors& tensors, const c10d::AllreduceOptions& opts) {
  if (tensors.size() == 1 && !opts.sparseIndices) {
    if (const auto origin = compresses(tensors[0], 1, opts.reduceOp)) {
      Sum sum = sum_of(*origin, tensors[0]);
      const bool mean = opts.reduceOp.op_ == c10d::ReduceOp::AVG;
      if (ddp_) sum.accumulated = ddp_->before_all_reduce(tensors[0], mean, settings_.min_bytes);
      return start({std::move(sum)}, opts.reduceOp, opts.timeout);
    }
  }
  return ForwardingBackend::allreduce(tensors, opts);
}

WorkPtr CompressingBackend::allreduce_coalesced(Tensors& tensors,
                                                const c10d::AllreduceCoalescedOptions& opts) {
  std::vector<Sum> sums;
  Tensors rest;
  for (const at::Tensor& tensor : tensors) {
    const bool same_device = tensor.device() == tensors[0].device();
    if (const auto origin = same_device ? compresses(tensor, 1, opts.reduceOp) : std::nullopt) {
      sums.push_back(sum_of(*origin, tensor));
    } else {
      rest.push_back(tensor);
    }
  }
  if (sums.empty()) return ForwardingBackend::allreduce_coalesced(tensors, opts);
  WorkPtr exact = rest.empty() ? WorkPtr() : ForwardingBackend::allreduce_coalesced(rest, opts);
  return start_after(exact, std::move(sums), opts, tensors, c10d::OpType::ALLREDUCE_COALESCED);
}

WorkPtr CompressingBackend::reduce_scatter(Tensors& out, Lists& in,
                                           const c10d::ReduceScatterOptions& opts) {
  if (out.size() == 1 && in.size() == 1 && std::ssize(in[0]) == getSize()) {
    if (const auto origin = compresses_scatter(out[0], in[0], opts.reduceOp)) {
      return start({sum_of(*origin, out[0], in[0])}, opts.reduceOp, opts.timeout);
    }
  }
  return ForwardingBackend::reduce_scatter(out, in, opts);
}

WorkPtr CompressingBackend::_reduce_scatter_base(at::Tensor& out, at::Tensor& in,
                                                 const c10d::ReduceScatterOptions& opts) {
  if (const auto origin = compresses_scatter(out, in, opts.reduceOp)) {
    return start({sum_of(*origin, out, {in})}, opts.reduceOp, opts.timeout);
  }
  return ForwardingBackend::_reduce_scatter_base(out, in, opts);
}

WorkPtr CompressingBackend::reduce_scatter_tensor_coalesced(
    Tensors& out, Tensors& in, const c10d::ReduceScatterOptions& opts) {
  std::vector<Sum> sums;
  Tensors rest_out;
  Tensors rest_in;
  for (size_t i = 0; out.size() == in.size() && i < out.size(); ++i) {
    const bool same_device = out[i].device() == out[0].device();
    if (const auto origin =
            same_device ? compresses_scatter(out[i], in[i], opts.reduceOp) : std::nullopt) {
      sums.push_back(sum_of(*origin, out[i], {in[i]}));
    } else {
      rest_out.push_back(out[i]);
      rest_in.push_back(in[i]);
    }
  }
  if (sums.empty()) return ForwardingBackend::reduce_scatter_tensor_coalesced(out, in, opts);
  WorkPtr exact;
  if (!rest_out.empty()) {
    exact = ForwardingBackend::reduce_scatter_tensor_coalesced(rest_out, rest_in, opts);
  }
  return start_after(exact, std::move(sums), opts, out, c10d::OpType::COALESCED);
}

WorkPtr CompressingBackend::barrier(const c10d::BarrierOptions& opts) {
  WorkPtr exact = ForwardingBackend::barrier(opts);
  if (!compressed_since_barrier_.exchange(false)) return exact;
  // The ranks compare every call, so no worker passes this one before all have reached it.
  const FuturePtr fence = submit_to_host({{at::empty({0})},
                                          Tensors(),
                                          [](Reducer& reducer) { reducer.broadcast(nullptr, 0); },
                                          0,
                                          false,
                                          Need::kLater},
                                         opts.timeout, CallContext::current(settings_.find_origin));
  return joint_work({exact, work_of({fence}, getRank(), c10d::OpType::BARRIER)}, {},
                    c10d::OpType::BARRIER);
}

std::optional<Origin> CompressingBackend::compresses_for_caller() {
  if (is_exact()) return std::nullopt;
  const Origin origin = origin_of_call(settings_.find_origin);
  if (origin == Origin::kNoGradient) return std::nullopt;
  if (origin == Origin::kUnknown) {
    if (settings_.only_gradients) return std::nullopt;
    settings_.note_unknown();
  }
  return origin;
}

// A single number stays exact at any threshold. Norms and flags are such, and so are the counts
// that DDP's join sums within a forward pass on one rank and outside it on another.
std::optional<Origin> CompressingBackend::compresses(const at::Tensor& output, int shards,
                                                     const c10d::ReduceOp& op) {
  const bool suits = callbacks_ && output.layout() == at::kStrided && output.numel() * shards > 1 &&
                     output.nbytes() * shards >= settings_.min_bytes &&
                     (op.op_ == c10d::ReduceOp::SUM || op.op_ == c10d::ReduceOp::AVG) &&
                     std::ranges::count(kScalarTypes, output.scalar_type()) > 0 &&
                     (output.is_cpu() || (output.is_cuda() && has_device())) && !is_batching();
  return suits ? compresses_for_caller() : std::nullopt;
}

// Uneven shards, and arguments that do not fit, are the inner backend's to serve or refuse.
std::optional<Origin> CompressingBackend::compresses_scatter(const at::Tensor& output,
                                                             at::TensorList inputs,
                                                             const c10d::ReduceOp& op) {
  const auto fits = [&](const at::Tensor& input) {
    return input.layout() == at::kStrided && input.dtype() == output.dtype() &&
           input.device() == output.device() &&
           input.numel() * std::ssize(inputs) == output.numel() * getSize();
  };
  return std::ranges::all_of(inputs, fits) ? compresses(output, getSize(), op) : std::nullopt;
}

CompressingBackend::Sum CompressingBackend::sum_of(Origin origin, const at::Tensor& output,
                                                   Tensors inputs) {
  static std::atomic<bool> told_of_shapes = false;
  static std::atomic<bool> told_of_feedback = false;
  static std::atomic<bool> told_of_rows = false;
  const auto warn_once = [&](std::atomic<bool>& told, const char* lack, const Method& instead) {
    if (told.exchange(true)) return;
    settings_.warn(concat("ATOMO_METHOD=", settings_.method.str(), " needs ", lack, ", so ",
                          instead.str(), " is used instead. atomo.register(model, method) gives ",
                          "the method the model's layers."));
  };
  Method method = settings_.method;
  if (method.needs_shape() && !has_rows_and_columns(output)) {
    method = Method();
    warn_once(told_of_shapes, "shapes, which a flat tensor such as a bucket has lost", method);
  } else if (method.options().feedback && !told_of_feedback) {
    warn_once(told_of_feedback, "to know a tensor again, which a bare collective cannot",
              method_for(Role::kUnnamed, output.sizes().vec(), method));
  }
  if (!told_of_rows && !has_rows_and_columns(output) && mixes_entries(method) &&
      !told_of_rows.exchange(true)) {
    settings_.warn(concat(
        "ATOMO_METHOD=", method.str(), " cannot see the rows in a flat tensor such as a bucket. ",
        "A row whose gradient is zero, as an embedding's is for an unused token, may get its ",
        "neighbours' noise, and Adam makes full steps of that. atomo.register(model, method) ",
        "keeps rows apart, and ATOMO_METHOD=qsgd keeps every zero."));
  }
  return {output, std::move(inputs), std::move(method), origin};
}

WorkPtr CompressingBackend::start(std::vector<Sum> sums, const c10d::ReduceOp& op,
                                  Milliseconds timeout, Tensors results) {
  Tensors touched;
  for (const Sum& sum : sums) touched.push_back(sum.output);
  if (results.empty()) results = touched;
  for (const Sum& sum : sums) touched.insert(touched.end(), sum.inputs.begin(), sum.inputs.end());
  require_storage(touched);
  const bool scatters = !sums.front().inputs.empty();
  const auto type = scatters ? c10d::OpType::REDUCE_SCATTER : c10d::OpType::ALLREDUCE;
  const char* title = scatters ? "atomo:reduce_scatter" : "atomo:all_reduce";
  const c10::Device device = touched.front().device();
  if (is_capturing(device)) refuse(kRefusalOfCapture);  // This comes before any state changes.
  // A GPU's calls take two streams in turn. A plan stays on its stream, so equal buckets need two.
  const size_t streams = device.is_cpu() ? 1 : Engine::kMostStreams;
  const size_t series = device.is_cpu() ? 0 : device_calls_++ % streams;

  const bool may_overlap = sums.size() == 1 && !sums.front().accumulated.baseline;
  const Need need = sums.front().accumulated.need;
  const CallContext context = {.origin = sums.front().origin};
  auto job = [sums = std::move(sums), mean = op.op_ == c10d::ReduceOp::AVG, streams, series,
              unnamed = side(device).unnamed.get(),
              earlier = device.is_cpu() ? FuturePtr()
                                        : order_after(take_last_exact())](Reducer& reducer) {
    if (earlier) {
      earlier->wait();
      reducer.engine().join_streams();
    }
    if (const int64_t count = std::ssize(sums); count > 1) {
      const Collective collective =
          sums.front().inputs.empty() ? Collective::kAllReduce : Collective::kReduceScatter;
      reducer.compare(name_of(collective), {&count, 1},
                      [&] { return concat("tensors to compress: ", count, "\n"); });
    }
    for (size_t place = 0; place < sums.size(); ++place) {
      run(sums[place], place * streams + series, mean, *unnamed, reducer);
    }
  };
  if (device.is_cpu()) {
    compressed_since_barrier_ = true;
    return work_of(
        {submit_to_host({std::move(touched), results, std::move(job), 0, may_overlap, need},
                        timeout, context)},
        getRank(), type, title);
  }
  Submitted submitted =
      session(device).submit({std::move(touched), results, std::move(job), series, false, need});
  if (submitted.future->hasError()) std::rethrow_exception(submitted.future->exception_ptr());
  last_gpu_ = device.index();
  return work_of(std::move(submitted), getRank(), type, title);
}

FuturePtr CompressingBackend::submit_to_host(JobRequest request, Milliseconds timeout,
                                             CallContext context) {
  Session& host = on_host_->session;
  request.job = [job = std::move(request.job), &host,
                 timeout = timeout == c10d::kUnsetTimeout ? changed_timeout()
                                                          : timeout](Reducer& reducer) {
    host.gloo().set_timeout(timeout);
    job(reducer);
  };
  return callbacks_->deliver(host.submit(std::move(request)).future, context);
}

void CompressingBackend::run(const Sum& sum, size_t place, bool mean, UnnamedTensors& unnamed,
                             Reducer& reducer) {
  const c10::InferenceMode may_write_any_tensor;
  const at::Tensor& output = sum.output;
  // Gloo asks the ranks to agree on the number of entries alone, so a shape counts only if it must.
  const bool uses_rows =
      has_rows_and_columns(output) && (sum.method.needs_shape() || mixes_entries(sum.method));
  const Shape shape = uses_rows ? output.sizes().vec() : Shape{output.numel()};
  const Slot slot = {unnamed.number(place, sum.method, dtype_of(output), shape, Role::kUnnamed), 0};
  const Combine combine = mean ? Combine::mean(reducer.size()) : Combine::sum();

  at::Tensor values = output.resolve_neg().contiguous();
  if (sum.inputs.empty()) {
    const std::shared_ptr<Baseline>& baseline = sum.accumulated.baseline;
    if (baseline) baseline->subtract(reducer);
    reducer.all_reduce({&slot, 1}, bytes_of(values), bytes_of(values), combine);
    if (baseline) baseline->add_back(mean ? reducer.size() : 1);
  } else {
    const at::Tensor input = end_to_end(sum.inputs);
    if (values.is_alias_of(input)) values = at::empty_like(values);
    reducer.reduce_scatter(slot.parameter, bytes_of(input), bytes_of(values), combine);
  }
  if (!values.is_same(output)) output.copy_(values);
}

}  // namespace atomo::adapter
