#include "torch/works.h"

#include <algorithm>

#include "torch/exact.h"

namespace atomo::adapter {
namespace {

using c10::ivalue::Future;

// Before a callback that reads a device future's value, PyTorch makes a stream of its shared pool
// wait for the future. That stream may be the user's.
constexpr bool kCallbackReadsValue = false;

void relay(Future& from, Future& to) {
  if (from.hasError()) return to.setError(from.exception_ptr());
  to.markCompleted(from.value());
}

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

WorkPtr with_exact_callbacks(const WorkPtr& work, int rank) {
  auto future = c10::make_intrusive<Future>(c10::ListType::ofTensors());
  work->getFuture()->addCallback([future](Future& done) {
    const bool before = set_exact(true);
    relay(done, *future);
    set_exact(before);
  });
  return work_of({future}, rank, work->retrieveOpType());
}

FuturePtr CallbackPool::deliver(const FuturePtr& source) {
  auto future = c10::make_intrusive<Future>(source->elementType());
  source->addCallback([this, source, future](Future& /*done*/) {
    Thread& thread = idle_thread();
    thread.worker.post([source, future, busy = thread.busy] {
      relay(*source, *future);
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
