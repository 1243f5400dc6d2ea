#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>

#include "reducer/unnamed_tensors.h"
#include "torch/ddp_watch.h"
#include "torch/forwarding_backend.h"
#include "torch/session.h"

namespace atomo::adapter {

struct BackendSettings {
  Method method;
  uint64_t min_bytes = 0;
  /// A sum of unknown origin stays exact too.
  bool only_gradients = false;
  uint64_t seed = 0;
  std::string host_report;
  std::function<BackendPtr(Membership)> join;
  std::function<void(const std::string&)> warn;
  OriginFinder find_origin;
  /// This is called before a sum of unknown origin is compressed.
  std::function<void()> note_unknown;
};

/// The "atomo" backend of torch.distributed: large floating-point sums and means are compressed.
///
/// On the host they run in order on a worker, over connections of their own, so they cannot change
/// places with exact operations. All ranks must choose alike between the two, so the choice depends
/// only on what they pass alike, and on the code that calls.
class CompressingBackend final : public ForwardingBackend<c10d::Backend> {
 public:
  /// `own` is a second Gloo backend, which nothing else uses or holds. `device` may be null.
  CompressingBackend(StorePtr store, BackendPtr host, BackendPtr own, BackendPtr device,
                     BackendSettings settings);
  /// Waits for the operations in flight, as Gloo does.
  ~CompressingBackend() override;

  /// Call this before the first operation, if at all.
  void watch_ddp(StoreVote vote, DdpWatch::Finder find) {
    ddp_.emplace(std::move(vote), settings_.warn, std::move(find));
  }
  Session& session(c10::Device device) { return side(device).session; }

  // NOLINTNEXTLINE(readability-const-return-type)
  const std::string getBackendName() const override { return "atomo"; }
  WorkPtr allreduce(Tensors& tensors, const c10d::AllreduceOptions& opts) override;
  WorkPtr allreduce_coalesced(Tensors& tensors,
                              const c10d::AllreduceCoalescedOptions& opts) override;
  WorkPtr reduce_scatter(Tensors& out, Lists& in, const c10d::ReduceScatterOptions& opts) override;
  WorkPtr _reduce_scatter_base(at::Tensor& out, at::Tensor& in,
                               const c10d::ReduceScatterOptions& opts) override;
  WorkPtr reduce_scatter_tensor_coalesced(Tensors& out, Tensors& in,
                                          const c10d::ReduceScatterOptions& opts) override;
  /// Like Gloo's, it ends after every rank's earlier operations.
  WorkPtr barrier(const c10d::BarrierOptions& opts) override;

 private:
  /// Serves one kind of device. Only its jobs use `unnamed`.
  struct Side {
    explicit Side(ReducerOptions options);

    std::unique_ptr<UnnamedTensors> unnamed;
    Session session;  ///< It is the last member, so that its jobs end before the others go.
  };

  /// A sum into `output`. An all-reduce has no `inputs`; a reduce-scatter's lie end to end.
  struct Sum {
    at::Tensor output;
    Tensors inputs;
    Method method;
    Origin origin = Origin::kUnknown;
    DdpWatch::Found accumulated = {};
  };

  BackendPtr join(Membership membership) override { return settings_.join(std::move(membership)); }
  WorkPtr hand_out(WorkPtr work) override;
  void order_after_compressed(bool hold_caller, FunctionRef<void()> call) override;
  Side& side(c10::Device device) { return device.is_cpu() ? *on_host_ : *on_device_; }

  /// These three return the origin of a sum that is to be compressed, and otherwise nothing.
  std::optional<Origin> compresses_for_caller();
  std::optional<Origin> compresses(const at::Tensor& output, int shards, const c10d::ReduceOp& op);
  std::optional<Origin> compresses_scatter(const at::Tensor& output, at::TensorList inputs,
                                           const c10d::ReduceOp& op);
  Sum sum_of(Origin origin, const at::Tensor& output, Tensors inputs = {});
  /// The work's result is `results`, if there are any, and otherwise the sums' outputs.
  WorkPtr start(std::vector<Sum> sums, const c10d::ReduceOp& op, Milliseconds timeout,
                Tensors results = {});
  WorkPtr start_after(WorkPtr exact, std::vector<Sum> sums, const auto& opts,
                      const Tensors& results, c10d::OpType type);
  FuturePtr submit_to_host(JobRequest request, Milliseconds timeout, CallContext context);
  static void run(const Sum& sum, size_t place, bool mean, UnnamedTensors& unnamed,
                  Reducer& reducer);

  BackendSettings settings_;
  std::optional<DdpWatch> ddp_;
  std::atomic<bool> compressed_since_barrier_ = false;
  /// This is the GPU of the last compressed operation, or -1 once an exact one has followed it.
  std::atomic<int> last_gpu_ = -1;
  std::atomic<size_t> device_calls_ = 0;
  std::unique_ptr<CallbackPool> callbacks_;
  std::unique_ptr<Side> on_host_;
  std::unique_ptr<Side> on_device_;
};

}  // namespace atomo::adapter
