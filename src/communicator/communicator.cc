#include "atomo/communicator.h"

#include <mutex>
#include <optional>

#include "communicator/call.h"
#include "communicator/saved_state.h"
#include "core/process.h"
#include "core/worker.h"

namespace atomo {
namespace {

using detail::Arguments;
using detail::Call;
using detail::Kind;
using detail::Task;

// UnnamedTensors hands a number to another shape after 256 calls at the soonest. By then the calls
// that hold it must have run.
constexpr ptrdiff_t kMostInFlight = 200;

Arguments one(Kind kind, const Tensor& input, const Tensor& output, Op op = Op::kSum) {
  return {kind, op, false, {&input, 1}, {&output, 1}};
}

Arguments many(Kind kind, Communicator::Layers inputs, Communicator::Layers outputs,
               Op op = Op::kSum) {
  return {kind, op, true, inputs, outputs};
}

void keep_for_ever(std::shared_ptr<void> memory) {
  static std::mutex mutex;
  static auto* const kept = new std::vector<std::shared_ptr<void>>;
  const std::lock_guard lock(mutex);
  kept->push_back(std::move(memory));
}

}  // namespace

void Request::wait() {
  if (call_) call_->wait();
  call_.reset();
}

bool Request::finished() {
  if (call_ && call_->finished()) call_.reset();
  return !call_;
}

struct Communicator::Impl {
  Impl(detail::Backend given, Method method, const CommunicatorOptions& chosen)
      : backend(std::move(given)),
        options(chosen),
        history(std::make_shared<detail::CallHistory>(backend, std::move(method), options)) {
    if (options.loss_scale != nullptr && backend.check_memory) {
      backend.check_memory({const_cast<float*>(options.loss_scale), DType::kFloat32, {}},
                           "loss_scale");
    }
  }

  ~Impl() {
    worker.reset();
    for (const auto& call : calls) call->retire();
    if (failed && backend.strands_memory) keep_for_ever(history);
  }

  std::shared_ptr<Call> begin(const Arguments& arguments) {
    owner.require_this_process("this communicator");
    if (backend.check_stream) backend.check_stream();
    auto call = std::find_if(calls.begin(), calls.end(), [](const std::shared_ptr<Call>& known) {
      return known.use_count() == 1 && !known->busy() && !known->has_unreported_error();
    });
    if (call == calls.end()) {
      call = calls.insert(
          call, std::make_shared<Call>(backend.make_fence ? backend.make_fence() : nullptr,
                                       shared_calls));
    }
    if (backend.check_memory) {
      for (const Tensor& input : arguments.inputs) backend.check_memory(input, "an input");
      for (const Tensor& output : arguments.outputs) backend.check_memory(output, "an output");
    }
    history->planner.plan(arguments, (*call)->task());
    (*call)->begin(++begun);
    return *call;
  }

  // On a GPU, the work is only queued when this returns.
  Request run_here(const Arguments& arguments) {
    if (worker) worker->drain();
    std::shared_ptr<Call> call = begin(arguments);
    call->run(history->reducer, *backend.engine, failed);
    call->rethrow();
    return Request(std::move(call));
  }

  void run(const Arguments& arguments) { run_here(arguments).wait(); }

  Request start(const Arguments& arguments) {
    if (!backend.may_use_thread) return run_here(arguments);
    if (!worker) worker.emplace();
    const auto busy = [](const std::shared_ptr<Call>& call) { return call->busy(); };
    if (std::count_if(calls.begin(), calls.end(), busy) >= kMostInFlight) worker->drain();
    std::shared_ptr<Call> call = begin(arguments);
    // Two pointers fit in a std::function without an allocation.
    worker->post([this, job = call.get()] { run_as_job(*job); });
    return Request(std::move(call));
  }

  void run_as_job(Call& call) {
    const Task& task = call.task();
    const auto collides = [&](const Task* other) {
      return other != nullptr && task.shares_memory_with(*other);
    };
    if (!task.may_overlap() || std::ranges::any_of(running, collides)) {
      this_job::wait_for_earlier(this_job::Milestone::kDone);
    }
    if (task.may_overlap()) this_job::allow_overlap();
    const Task*& place = *std::ranges::find(running, nullptr);
    place = &task;
    call.run(history->reducer, *backend.engine, failed);
    place = nullptr;
  }

  OwnerProcess owner;
  detail::Backend backend;
  CommunicatorOptions options;
  std::shared_ptr<detail::CallHistory> history;
  std::shared_ptr<detail::Calls> shared_calls = std::make_shared<detail::Calls>();
  detail::Calls& calls = *shared_calls;
  uint64_t begun = 0;
  std::atomic<bool> failed = false;
  std::array<const Task*, Worker::kMostAtOnce> running = {};  // Only jobs use this.
  std::optional<Worker> worker;
};

Communicator::Communicator(detail::Backend backend, Method method,
                           const CommunicatorOptions& options)
    : impl_(std::make_unique<Impl>(std::move(backend), std::move(method), options)) {}
Communicator::Communicator(Communicator&&) noexcept = default;

Communicator& Communicator::operator=(Communicator&& other) noexcept {
  Communicator old(std::move(other));
  impl_.swap(old.impl_);
  return *this;
}

// A forked child would wait for its parent's calls, and then tell the peers that the rank has left.
Communicator::~Communicator() {
  if (impl_ && !impl_->owner.is_this_process()) disown(impl_);
}

int Communicator::rank() const { return impl_->history->reducer.rank(); }
int Communicator::size() const { return impl_->history->reducer.size(); }
const Method& Communicator::method() const { return impl_->history->planner.method(); }
void Communicator::set_method(Method method) {
  impl_->history->planner.set_method(std::move(method));
}
void Communicator::set_key(std::string key) { impl_->history->planner.set_key(std::move(key)); }
Stats Communicator::stats() const {
  impl_->owner.require_this_process("this communicator");  // Its locks may be held for ever.
  if (impl_->backend.engine->queues_work() && !failed()) impl_->history->reducer.read_times();
  return impl_->history->table.stats();
}
void Communicator::end_step() { impl_->history->planner.end_step(); }

std::vector<std::byte> Communicator::save_state() {
  impl_->owner.require_this_process("this communicator");
  if (impl_->worker) impl_->worker->drain();
  return impl_->history->save();
}

void Communicator::load_state(std::span<const std::byte> saved, const LoadOptions& options) {
  impl_->owner.require_this_process("this communicator");
  if (impl_->worker) impl_->worker->drain();
  if (failed()) throw CommunicationError("Atomo cannot use this group after an earlier failure");
  const detail::CallHistory& old = *impl_->history;
  auto loaded =
      std::make_shared<detail::CallHistory>(impl_->backend, old.first_method, impl_->options);
  loaded->load(saved, options);
  loaded->planner.set_method(old.planner.method());
  loaded->planner.set_key(old.planner.key());
  impl_->history = std::move(loaded);
}

bool Communicator::failed() const {
  return impl_->failed || (impl_->backend.failed && impl_->backend.failed());
}

void Communicator::all_reduce(const Tensor& input, const Tensor& output, Op op) {
  impl_->run(one(Kind::kAllReduce, input, output, op));
}
void Communicator::all_reduce(Layers inputs, Layers outputs, Op op) {
  impl_->run(many(Kind::kAllReduce, inputs, outputs, op));
}
Request Communicator::start_all_reduce(const Tensor& input, const Tensor& output, Op op) {
  return impl_->start(one(Kind::kAllReduce, input, output, op));
}
Request Communicator::start_all_reduce(Layers inputs, Layers outputs, Op op) {
  return impl_->start(many(Kind::kAllReduce, inputs, outputs, op));
}

void Communicator::all_gather(const Tensor& input, const Tensor& output) {
  impl_->run(one(Kind::kAllGather, input, output));
}
void Communicator::all_gather(Layers inputs, Layers outputs) {
  impl_->run(many(Kind::kAllGather, inputs, outputs));
}
Request Communicator::start_all_gather(const Tensor& input, const Tensor& output) {
  return impl_->start(one(Kind::kAllGather, input, output));
}
Request Communicator::start_all_gather(Layers inputs, Layers outputs) {
  return impl_->start(many(Kind::kAllGather, inputs, outputs));
}

void Communicator::reduce_scatter(const Tensor& input, const Tensor& output, Op op) {
  impl_->run(one(Kind::kReduceScatter, input, output, op));
}
void Communicator::reduce_scatter(Layers inputs, Layers outputs, Op op) {
  impl_->run(many(Kind::kReduceScatter, inputs, outputs, op));
}
Request Communicator::start_reduce_scatter(const Tensor& input, const Tensor& output, Op op) {
  return impl_->start(one(Kind::kReduceScatter, input, output, op));
}
Request Communicator::start_reduce_scatter(Layers inputs, Layers outputs, Op op) {
  return impl_->start(many(Kind::kReduceScatter, inputs, outputs, op));
}

void Communicator::reduce_to_server(Layers gradients) {
  impl_->run(many(Kind::kReduceToServer, gradients, gradients));
}
void Communicator::broadcast_from_server(Layers parameters) {
  impl_->run(many(Kind::kBroadcast, parameters, parameters));
}

}  // namespace atomo
