// A GPU needs no worker thread, since a job only queues work. Queueing it from the caller's thread
// also keeps Atomo's collectives in one order with the model's others on every rank, as NCCL
// demands.
#include <c10/core/Event.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <deque>

#include "torch/devices.h"
#include "torch/runner.h"

namespace atomo::adapter {
namespace {

class StreamRunner final : public Runner {
 public:
  StreamRunner(c10::Device device, ParameterTable& table, std::shared_ptr<Transport> transport,
               ReducerOptions options)
      : streams_(device.type()),
        // At high priority, the short coding kernels slip in between those of the backward pass.
        side_(streams_.getStreamFromGlobalPool(device, /*isHighPriority=*/true)),
        ready_(device.type()),
        reducer_(table, make_device_engine(side_), std::move(transport), options) {}

  ~StreamRunner() override {
    try {
      if (!queued_.empty()) side_.synchronize();
    } catch (const std::exception&) {
      // The device has failed or the driver has gone, and nothing runs there any more.
    }
  }

  FuturePtr submit(const at::Tensor& tensor, c10::IValue result, Job job) override {
    while (!queued_.empty() && queued_.front().done.query()) queued_.pop_front();

    follow_caller();
    const c10::StreamGuard guard(side_);
    auto future =
        c10::make_intrusive<c10::ivalue::Future>(result.type(), std::vector{side_.device()});
    std::exception_ptr error;
    try {
      const c10::AutoGradMode no_grad(false);
      job(reducer_);
    } catch (...) {
      error = std::current_exception();
    }
    queued_.push_back({std::move(job), c10::Event(side_.device_type())});
    queued_.back().done.record(side_);

    if (error) {
      future->setError(error);
    } else {
      // This records an event on the side stream, for the stream of whoever waits on the future. It
      // does so for the devices of the storages named, and a sparse tensor has none of its own.
      const at::Tensor witness = tensor.is_sparse() ? tensor._values() : tensor;
      future->markCompleted(std::move(result), std::vector{witness.storage().getWeakStorageImpl()});
    }
    return future;
  }

  void visit(const Job& job) override {
    follow_caller();
    const c10::StreamGuard guard(side_);
    job(reducer_);
  }

  void read_errors() override { reducer_.read_errors(); }

 private:
  void follow_caller() {
    ready_.record(streams_.getStream(side_.device()));
    ready_.block(side_);
  }

  // A job holds tensors of the caller's stream. Were they freed while the side stream still uses
  // them, the allocator would hand them out again.
  struct Queued {
    Job job;
    c10::Event done;
  };

  c10::impl::VirtualGuardImpl streams_;
  c10::Stream side_;
  c10::Event ready_;
  Reducer reducer_;
  std::deque<Queued> queued_;
};

}  // namespace

std::unique_ptr<Runner> make_stream_runner(c10::Device device, ParameterTable& table,
                                           std::shared_ptr<Transport> transport,
                                           ReducerOptions options) {
  return std::make_unique<StreamRunner>(device, table, std::move(transport), options);
}

}  // namespace atomo::adapter
