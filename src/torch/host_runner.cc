#include <ATen/Parallel.h>

#include "codec/cpu_engine.h"
#include "reducer/worker.h"
#include "torch/runner.h"

namespace atomo::adapter {
namespace {

class HostRunner final : public Runner {
 public:
  HostRunner(Ledger& ledger, std::shared_ptr<Transport> transport, ReducerOptions options)
      : reducer_(ledger, engine_, std::move(transport), options) {}

  FuturePtr submit(const at::Tensor& /*tensor*/, c10::IValue result, Job job) override {
    auto future = c10::make_intrusive<c10::ivalue::Future>(result.type());
    worker_.post([this, future, result = std::move(result), job = std::move(job),
                  threads = at::get_num_threads()] {
      try {
        const c10::AutoGradMode no_grad(false);
        engine_->set_threads(threads);
        job(reducer_);
      } catch (...) {
        future->setError(std::current_exception());
        return;
      }
      future->markCompleted(result);
    });
    return future;
  }

 private:
  std::shared_ptr<CpuEngine> engine_ = std::make_shared<CpuEngine>();
  Reducer reducer_;
  Worker worker_;  // Last, so that its jobs end before the rest goes.
};

}  // namespace

std::unique_ptr<Runner> make_host_runner(Ledger& ledger, std::shared_ptr<Transport> transport,
                                         ReducerOptions options) {
  return std::make_unique<HostRunner>(ledger, std::move(transport), options);
}

}  // namespace atomo::adapter
