#include <ATen/Parallel.h>
#include <ATen/ThreadLocalState.h>
#include <ATen/record_function.h>

#include <optional>

#include "codec/cpu_engine.h"
#include "reducer/worker.h"
#include "torch/runner.h"

namespace atomo::adapter {
namespace {

class HostRunner final : public Runner {
 public:
  HostRunner(ParameterTable& table, std::shared_ptr<Transport> transport, ReducerOptions options)
      : reducer_(table, engine_, std::move(transport), options) {}

  FuturePtr submit(const at::Tensor& /*tensor*/, c10::IValue result, Job job) override {
    auto future = c10::make_intrusive<c10::ivalue::Future>(result.type());
    // A profiler is attached to the caller's thread.
    auto profiled = at::hasCallbacks() ? std::make_shared<at::ThreadLocalState>() : nullptr;
    worker_.post([this, future, result = std::move(result), job = std::move(job),
                  threads = at::get_num_threads(), profiled = std::move(profiled)] {
      try {
        std::optional<at::ThreadLocalStateGuard> as_caller;
        if (profiled) as_caller.emplace(*profiled);
        const c10::AutoGradMode no_grad(false);
        engine_->set_threads(threads);
        job(reducer_);
        reducer_.read_errors();
      } catch (...) {
        future->setError(std::current_exception());
        return;
      }
      future->markCompleted(result);
    });
    return future;
  }

  void visit(const Job& job) override { submit({}, {}, job)->waitAndThrow(); }
  void read_errors() override {}  // Each job has.

 private:
  std::shared_ptr<CpuEngine> engine_ = std::make_shared<CpuEngine>();
  Reducer reducer_;
  Worker worker_;  // Last, so that its jobs end before the rest goes.
};

}  // namespace

std::unique_ptr<Runner> make_host_runner(ParameterTable& table,
                                         std::shared_ptr<Transport> transport,
                                         ReducerOptions options) {
  return std::make_unique<HostRunner>(table, std::move(transport), options);
}

}  // namespace atomo::adapter
