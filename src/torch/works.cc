#include "torch/works.h"

#include <c10/core/InferenceMode.h>

#include <algorithm>

namespace atomo::adapter {
namespace {

using c10::ivalue::Future;

// Before a callback that reads a device future's value, PyTorch makes a stream of its shared pool
// wait for the future. That stream may be the user's.
constexpr bool kCallbackReadsValue = false;

// torch 2.7 has no blockCurrentStream. There it overrides nothing, and is never called.
template <class Base>
void block_current_stream(Base& work) {
  if constexpr (requires { work.blockCurrentStream(); }) work.blockCurrentStream();
}

template <class Base>
void spin_on_current_stream(Base& work) {
  if constexpr (requires { work.blockCurrentStream(); }) work.Base::blockCurrentStream();
}

class FutureWork final : public c10d::Work {
 public:
  FutureWork(Submitted submitted, int rank, c10d::OpType type, const char* title)
      : Work(rank, type, title),
        future_(std::move(submitted.future)),
        release_(std::move(submitted.release)) {}

  using Work::finish;

  // A device's future completes when its work is queued, so whoever learns that it has must also
  // have its stream wait.
  bool isCompleted() override {
    if (!Work::isCompleted()) return false;
    future_->wait();
    return true;
  }
  void synchronize() override {
    future_->wait();
    if (release_) release_();
    Work::synchronize();
  }
  // PyTorch's version holds the stream until the future completes, which over NCCL it already has.
  // NOLINTNEXTLINE(modernize-use-override)
  void blockCurrentStream() {
    if (future_->completed() && !future_->devices().empty()) {
      wait(kNoTimeout);
    } else {
      spin_on_current_stream<Work>(*this);
    }
  }

  Tensors result() override {
    TORCH_CHECK(isCompleted(), "the work must complete before its result is read; call wait()");
    return future_->value().toTensorVector();
  }
  FuturePtr getFuture() override { return future_; }
  FuturePtr getFutureResult() override {
    auto result = c10::make_intrusive<Future>(c10::IntType::get());
    const auto report = [result](Future& done) {
      using c10d::WorkResult;
      const WorkResult outcome = done.hasError() ? WorkResult::COMM_ERROR : WorkResult::SUCCESS;
      result->markCompleted(static_cast<int64_t>(outcome));
    };
    future_->addCallback(report, kCallbackReadsValue);
    return result;
  }
  // NOLINTNEXTLINE(modernize-use-override): older versions of torch lack it.
  bool hasFutureResult() const { return true; }

 private:
  FuturePtr future_;
  std::function<void()> release_;
};

class JointWork final : public c10d::Work {
 public:
  JointWork(std::vector<WorkPtr> parts, Tensors results, c10d::OpType type)
      : Work(-1, type), parts_(std::move(parts)), results_(std::move(results)) {}

  bool isCompleted() override {
    return std::ranges::all_of(parts_, [](const WorkPtr& part) { return part->isCompleted(); });
  }
  bool isSuccess() const override { return exception() == nullptr; }
  std::exception_ptr exception() const override {
    for (const WorkPtr& part : parts_) {
      if (std::exception_ptr error = part->exception()) return error;
    }
    return nullptr;
  }
  bool wait(std::chrono::milliseconds timeout) override {
    using std::chrono::milliseconds;
    const auto start = std::chrono::steady_clock::now();
    const bool ended = std::ranges::all_of(parts_, [&](const WorkPtr& part) {
      if (timeout == kNoTimeout) return part->wait(timeout);
      const auto spent = std::chrono::floor<milliseconds>(std::chrono::steady_clock::now() - start);
      return part->wait(std::max(timeout - spent, milliseconds(1)));
    });
    Work::synchronize();
    return ended;
  }
  void synchronize() override {
    for (const WorkPtr& part : parts_) part->synchronize();
  }
  // NOLINTNEXTLINE(modernize-use-override)
  void blockCurrentStream() {
    for (const WorkPtr& part : parts_) block_current_stream(*part);
  }
  Tensors result() override { return results_; }

  FuturePtr getFuture() override {
    std::vector<FuturePtr> futures;
    std::vector<c10::Device> devices;
    for (const WorkPtr& part : parts_) {
      futures.push_back(part->getFuture());
      if (!futures.back()->devices().empty()) devices = futures.back()->devices();
    }
    auto joint = c10::make_intrusive<Future>(c10::ListType::ofTensors(), devices);
    const auto left = std::make_shared<std::atomic<size_t>>(futures.size());
    const auto count_down = [joint, left, futures, results = results_](Future& /*done*/) {
      if (--*left > 0) return;
      for (const FuturePtr& future : futures) {
        if (future->hasError()) return joint->setError(future->exception_ptr());
        future->wait();  // This makes the callback's stream wait for it.
      }
      joint->markCompleted(results);
    };
    for (const FuturePtr& future : futures) future->addCallback(count_down);
    return joint;
  }

 private:
  std::vector<WorkPtr> parts_;
  Tensors results_;
};

class ContextWork final : public c10d::Work {
 public:
  ContextWork(WorkPtr work, OriginFinder find)
      : Work(-1, work->retrieveOpType()), work_(std::move(work)), find_(std::move(find)) {}

  bool isCompleted() override { return work_->isCompleted(); }
  bool isSuccess() const override { return work_->isSuccess(); }
  std::exception_ptr exception() const override { return work_->exception(); }
  bool wait(std::chrono::milliseconds timeout) override {
    const bool ended = work_->wait(timeout);
    Work::synchronize();
    return ended;
  }
  void synchronize() override { work_->synchronize(); }
  // NOLINTNEXTLINE(modernize-use-override)
  void blockCurrentStream() { block_current_stream(*work_); }
  void abort() override { work_->abort(); }
  Tensors result() override { return work_->result(); }
  uint64_t getSequencenumber() const override { return work_->getSequencenumber(); }
  FuturePtr getFutureResult() override { return work_->getFutureResult(); }

  FuturePtr getFuture() override {
    FuturePtr source = work_->getFuture();
    if (!source || source->completed() || !source->devices().empty()) return source;
    auto future = c10::make_intrusive<Future>(source->elementType());
    source->addCallback([future, context = CallContext::current(find_)](Future& done) {
      context.relay(done, *future);
    });
    return future;
  }

 private:
  WorkPtr work_;
  OriginFinder find_;
};

}  // namespace

WorkPtr work_of(Submitted submitted, int rank, c10d::OpType type, const char* title) {
  auto work = c10::make_intrusive<FutureWork>(std::move(submitted), rank, type, title);
  work->getFuture()->addCallback([work](Future& done) { work->finish(done.exception_ptr()); },
                                 kCallbackReadsValue);
  return work;
}

WorkPtr joint_work(std::vector<WorkPtr> parts, Tensors results, c10d::OpType type) {
  std::erase_if(parts, [](const WorkPtr& part) { return !part; });
  if (parts.size() < 2) return parts.empty() ? WorkPtr() : parts.front();
  return c10::make_intrusive<JointWork>(std::move(parts), std::move(results), type);
}

WorkPtr with_callers_context(WorkPtr work, OriginFinder find) {
  return c10::make_intrusive<ContextWork>(std::move(work), std::move(find));
}

WorkPtr mean_of(const WorkPtr& sum, Tensors tensors, int rank, int ranks) {
  const auto divide = [tensors = std::move(tensors), ranks](Future& done) {
    if (done.hasError()) std::rethrow_exception(done.exception_ptr());
    const c10::InferenceMode may_write_any_tensor;
    for (const at::Tensor& tensor : tensors) {
      const bool whole = at::isIntegralType(tensor.scalar_type(), /*includeBool=*/false);
      tensor.div_(ranks, whole ? std::optional<std::string_view>("trunc") : std::nullopt);
    }
    return c10::IValue(tensors);
  };
  return work_of({sum->getFuture()->then(divide, c10::ListType::ofTensors())}, rank,
                 sum->retrieveOpType());
}

FuturePtr CallbackPool::deliver(const FuturePtr& source, CallContext context) {
  auto future = c10::make_intrusive<Future>(source->elementType());
  source->addCallback([this, source, future, context](Future& /*done*/) {
    Thread& thread = idle_thread();
    thread.worker.post([source, future, context, busy = thread.busy] {
      context.relay(*source, *future);
      *busy = false;
    });
  });
  return future;
}

CallbackPool::Thread& CallbackPool::idle_thread() {
  const std::lock_guard lock(mutex_);
  for (Thread& thread : threads_) {
    if (!thread.busy->exchange(true)) return thread;
  }
  *threads_.emplace_back().busy = true;
  return threads_.back();
}

}  // namespace atomo::adapter
