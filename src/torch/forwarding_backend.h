#pragma once

#include <algorithm>
#include <mutex>
#include <optional>
#include <torch/csrc/distributed/c10d/Backend.hpp>
#include <torch/csrc/distributed/c10d/PrefixStore.hpp>

#include "torch/storage.h"
#include "torch/works.h"

namespace atomo::adapter {

using BackendPtr = c10::intrusive_ptr<c10d::Backend>;
using StorePtr = c10::intrusive_ptr<c10d::Store>;

/// One rank's place in a new group.
struct Membership {
  StorePtr store;
  int rank;
  int size;
  std::chrono::milliseconds timeout;
  std::string name;
  BackendPtr device;  ///< This is null unless it was split from the parent's NCCL backend.
};

/// Passes every call to Gloo or to NCCL, as a "cpu:gloo,cuda:nccl" group would. PyTorch gives a
/// backend's name one object for all devices, so the choice is made here.
///
/// `Base` is c10d::Backend, whose virtual functions differ between versions of torch. A member of a
/// template is compiled only if it is used or virtual, so those without `override` exist exactly
/// where this torch has them. Where torch has renamed one, either name leads to the other.
template <class Base>
class ForwardingBackend : public Base {
 public:
  using OptionsPtr = c10::intrusive_ptr<typename Base::Options>;
  using Milliseconds = std::chrono::milliseconds;
  using Lists = std::vector<Tensors>;

  ForwardingBackend(StorePtr store, BackendPtr host, BackendPtr device)
      : Base(host->getRank(), host->getSize()),
        store_(std::move(store)),
        host_(std::move(host)),
        device_(std::move(device)) {}

  /// Returns the backend that moves this device's tensors exact.
  const BackendPtr& inner(c10::Device device) const {
    return device_ && device.is_cuda() ? device_ : host_;
  }

  WorkPtr broadcast(Tensors& tensors, const c10d::BroadcastOptions& opts) override {
    return pass(tensors, opts, [&](Base& to) { return to.broadcast(tensors, opts); });
  }
  WorkPtr allreduce(Tensors& tensors, const c10d::AllreduceOptions& opts) override {
    if (opts.reduceOp.op_ != c10d::ReduceOp::AVG || !is_averaged_here(tensors)) {
      return pass(tensors, opts, [&](Base& to) { return to.allreduce(tensors, opts); });
    }
    c10d::AllreduceOptions sum = opts;
    sum.reduceOp = c10d::ReduceOp::SUM;
    return pass(tensors, opts, [&](Base& to) {
      return mean_of(to.allreduce(tensors, sum), tensors, this->getRank(), this->getSize());
    });
  }
  WorkPtr allreduce_sparse(Tensors& tensors, const c10d::AllreduceOptions& opts) override {
    return pass(tensors, opts, [&](Base& to) { return to.allreduce_sparse(tensors, opts); });
  }
  WorkPtr allreduce_coalesced(Tensors& tensors,
                              const c10d::AllreduceCoalescedOptions& opts) override {
    return pass(tensors, opts, [&](Base& to) { return to.allreduce_coalesced(tensors, opts); });
  }
  WorkPtr reduce(Tensors& tensors, const c10d::ReduceOptions& opts) override {
    return pass(tensors, opts, [&](Base& to) { return to.reduce(tensors, opts); });
  }
  WorkPtr allgather(Lists& out, Tensors& in, const c10d::AllgatherOptions& opts) override {
    return pass(in, out, opts, [&](Base& to) { return to.allgather(out, in, opts); });
  }
  WorkPtr _allgather_base(at::Tensor& out, at::Tensor& in,
                          const c10d::AllgatherOptions& opts) override {
    return pass(in, out, opts, [&](Base& to) { return to._allgather_base(out, in, opts); });
  }
  WorkPtr allgather_coalesced(Lists& out, Tensors& in,
                              const c10d::AllgatherOptions& opts) override {
    return pass(in, out, opts, [&](Base& to) { return to.allgather_coalesced(out, in, opts); });
  }
  WorkPtr allgather_into_tensor_coalesced(Tensors& out, Tensors& in,
                                          const c10d::AllgatherOptions& opts) override {
    return pass(in, out, opts,
                [&](Base& to) { return to.allgather_into_tensor_coalesced(out, in, opts); });
  }
  WorkPtr gather(Lists& out, Tensors& in, const c10d::GatherOptions& opts) override {
    return pass(in, out, opts, [&](Base& to) { return to.gather(out, in, opts); });
  }
  WorkPtr scatter(Tensors& out, Lists& in, const c10d::ScatterOptions& opts) override {
    return pass(out, in, opts, [&](Base& to) { return to.scatter(out, in, opts); });
  }
  WorkPtr reduce_scatter(Tensors& out, Lists& in, const c10d::ReduceScatterOptions& opts) override {
    return pass(out, in, opts, [&](Base& to) { return to.reduce_scatter(out, in, opts); });
  }
  WorkPtr _reduce_scatter_base(at::Tensor& out, at::Tensor& in,
                               const c10d::ReduceScatterOptions& opts) override {
    return pass(out, in, opts, [&](Base& to) { return to._reduce_scatter_base(out, in, opts); });
  }
  WorkPtr reduce_scatter_tensor_coalesced(Tensors& out, Tensors& in,
                                          const c10d::ReduceScatterOptions& opts) override {
    return pass(out, in, opts,
                [&](Base& to) { return to.reduce_scatter_tensor_coalesced(out, in, opts); });
  }
  WorkPtr alltoall_base(at::Tensor& out, at::Tensor& in, std::vector<int64_t>& out_sizes,
                        std::vector<int64_t>& in_sizes,
                        const c10d::AllToAllOptions& opts) override {
    return pass(in, out, opts,
                [&](Base& to) { return to.alltoall_base(out, in, out_sizes, in_sizes, opts); });
  }
  WorkPtr alltoall(Tensors& out, Tensors& in, const c10d::AllToAllOptions& opts) override {
    return pass(in, out, opts, [&](Base& to) { return to.alltoall(out, in, opts); });
  }
  WorkPtr send(Tensors& tensors, int peer, int tag) override {
    return pass_to_peer(tensors, [&](Base& to) { return to.send(tensors, peer, tag); });
  }
  WorkPtr recv(Tensors& tensors, int peer, int tag) override {
    return pass_to_peer(tensors, [&](Base& to) { return to.recv(tensors, peer, tag); });
  }
  WorkPtr recvAnysource(Tensors& tensors, int tag) override {
    return pass_to_peer(tensors, [&](Base& to) { return to.recvAnysource(tensors, tag); });
  }

  WorkPtr barrier(const c10d::BarrierOptions& opts) override {
    const auto call = [&](Base& to) { return to.barrier(opts); };
    const bool names_gpu = !opts.device_ids.empty() || is_gpu(this->getBoundDeviceId());
    return device_ && names_gpu ? pass_to_device(opts, call) : hand_out(call(*host_));
  }
  void monitoredBarrier(const c10d::BarrierOptions& opts, bool wait_all_ranks) override {
    host_->monitoredBarrier(opts, wait_all_ranks);
  }

  bool supportsCoalescing() const override { return primary().supportsCoalescing(); }
  void startCoalescing() override {
    primary().startCoalescing();
    const std::lock_guard lock(mutex_);
    batch_.emplace();
  }
  WorkPtr endCoalescing() override {
    WorkPtr last = primary().endCoalescing();
    if (device_ && last) replace(last_exact_, last);
    const std::lock_guard lock(mutex_);
    std::vector<WorkPtr> works = std::exchange(batch_, {}).value_or(std::vector<WorkPtr>());
    works.push_back(std::move(last));
    return joint_work(std::move(works), {}, c10d::OpType::COALESCED);
  }

  void setSequenceNumberForGroup() override {
    on_both([](Base& each) { each.setSequenceNumberForGroup(); });
  }
  uint64_t getSequenceNumberForGroup() override { return primary().getSequenceNumberForGroup(); }
  void registerOnCompletionHook(
      std::function<void(std::shared_ptr<c10d::WorkInfo>)>&& hook) override {
    primary().registerOnCompletionHook(std::move(hook));
    this->onCompletionHook_ = [](const auto& /*info*/) {};  // For hasHooks().
  }
  void waitForPendingWorks() override { primary().waitForPendingWorks(); }
  void enableCollectivesTiming() override { primary().enableCollectivesTiming(); }
  bool supportsSplitting() const override { return primary().supportsSplitting(); }
  void eagerConnectSingleDevice(at::Device device) override {
    inner(device)->setBoundDeviceId(this->getBoundDeviceId());
    inner(device)->eagerConnectSingleDevice(device);
  }
  c10d::ErrorType getError() override {
    const c10d::ErrorType error = primary().getError();
    return error == c10d::ErrorType::SUCCESS && device_ ? host_error() : error;
  }
  std::shared_ptr<c10::Allocator> getMemAllocator() override { return primary().getMemAllocator(); }
  at::Tensor allocateTensor(long size, at::TensorOptions options) override {
    return inner(options.device())->allocateTensor(size, options);
  }
  bool supportsTensorAlloc(c10::DeviceIndex index) override {
    return primary().supportsTensorAlloc(index);
  }
  void abort() override {
    on_both([](Base& each) { each.abort(); });
  }
  void shutdown() override {
    on_both([](Base& each) { each.shutdown(); });
  }

  // Two calls are not forwarded. `reconfigure` would change the ranks under Atomo's own
  // connections, and `collectivesTimingEnabled` would promise a duration for compressed operations
  // too. NOLINTBEGIN(modernize-use-override)
  WorkPtr gather_into_tensor(at::Tensor& out, at::Tensor& in, const c10d::GatherOptions& opts) {
    return pass(in, out, opts, [&](Base& to) { return to.gather_into_tensor(out, in, opts); });
  }
  bool isInitialized() { return primary().isInitialized(); }
  OptionsPtr getBackendOptions() { return primary().getBackendOptions(); }
  void setTimeout(Milliseconds timeout) {
    on_both([&](Base& each) { each.setTimeout(timeout); });
    timeout_ = timeout;
  }
  void addEphemeralTimeout(const Milliseconds& timeout) {
    on_both([&](Base& each) { each.addEphemeralTimeout(timeout); });
  }
  void setGroupUid(const std::string& name) {
    Base::setGroupUid(name);
    on_both([&](Base& each) { each.setGroupUid(name); });
  }
  void setBoundDeviceId(std::optional<at::Device> device) {
    Base::setBoundDeviceId(device);
    if (device_ && (!device || is_gpu(device))) device_->setBoundDeviceId(device);
  }
  bool supportsTimeEstimation() const { return primary().supportsTimeEstimation(); }
  void startTimeEstimate() { primary().startTimeEstimate(); }
  float endTimeEstimate() { return primary().endTimeEstimate(); }
  void suspend() { primary().suspend(); }
  void resume() { primary().resume(); }
  std::unordered_map<std::string, uint64_t> getMemoryStats() { return primary().getMemoryStats(); }

  BackendPtr split(const StorePtr& store, const std::vector<int>& ranks, const OptionsPtr& opts) {
    // torch 2.11 asks once for each kind of device, with the same store, and keeps the first
    // answer.
    if (std::exchange(last_split_store_, store) == store) {
      const auto known = last_split_.lock();
      return known ? BackendPtr::reclaim_copy(*known) : nullptr;
    }
    last_split_.reset();
    BackendPtr device = is_bound() ? primary().split(store, ranks, opts) : nullptr;
    const auto own = std::ranges::find(ranks, this->getRank());
    if (own == ranks.end()) return nullptr;
    if (device) device->setBoundDeviceId(device_->getBoundDeviceId());
    BackendPtr made =
        join({store, static_cast<int>(own - ranks.begin()), static_cast<int>(ranks.size()),
              opts->timeout, opts->group_name, std::move(device)});
    last_split_ = dynamic_cast<ForwardingBackend&>(*made).self_;
    return made;
  }
  BackendPtr merge(const StorePtr& store, const OptionsPtr& opts, const int& rank,
                   const int& size) {
    BackendPtr device = is_bound() ? primary().merge(store, opts, rank, size) : nullptr;
    return join({store, rank, size, opts->timeout, opts->group_name, std::move(device)});
  }
  bool supportsShrinking() const { return primary().supportsShrinking(); }
  BackendPtr shrink(const std::vector<int64_t>& excluded, int flags, const OptionsPtr& opts) {
    const auto device = primary().shrink(excluded, flags, opts);
    const std::string name = c10::str(this->getGroupUid(), " without ", c10::Join(",", excluded));
    return join({c10::make_intrusive<c10d::PrefixStore>(name, store_), device->getRank(),
                 device->getSize(), device->getBackendOptions()->timeout, name, device});
  }
  // NOLINTEND(modernize-use-override)

#ifdef C10D_BACKEND_HAS_WINDOW
  bool supportsWindow() const override { return primary().supportsWindow(); }
  c10::intrusive_ptr<c10d::Window> new_window(const std::optional<at::Tensor>& tensor) override {
    return primary().new_window(tensor);
  }
#endif
#ifdef C10D_BACKEND_HAS_HOOKS
  void registerAbortHook(int64_t id, c10d::AbortHook hook) override {
    primary().registerAbortHook(id, std::move(hook));
  }
  void unregisterAbortHook(int64_t id) override { primary().unregisterAbortHook(id); }
  // NOLINTNEXTLINE(modernize-use-override)
  bool supportsAbortHooks() const { return primary().supportsAbortHooks(); }
#endif

 protected:
  /// Makes a backend like this one for another group.
  virtual BackendPtr join(Membership membership) = 0;

  /// Returns what the caller gets for a collective of the host's backend.
  virtual WorkPtr hand_out(WorkPtr work) = 0;

  bool has_device() const { return static_cast<bool>(device_); }
  /// Returns what `setTimeout` was last given, or kNoTimeout for the one that the group began with.
  Milliseconds changed_timeout() const { return timeout_; }
  /// Returns true between `startCoalescing` and its end, where NCCL launches nothing.
  bool is_batching() {
    const std::lock_guard lock(mutex_);
    return batch_.has_value();
  }

  // NCCL runs a group's collectives in order on one stream, and a script may rely on that instead
  // of waiting. Compressed ones run on another stream, so each kind waits for the last of the
  // other.
  WorkPtr take_last_exact() { return replace(last_exact_, nullptr); }
  /// Runs `call` so that what it queues comes after the compressed operations. The caller's stream
  /// waits for those only if `hold_caller` is set.
  virtual void order_after_compressed(bool hold_caller, FunctionRef<void()> call) = 0;

  /// Gloo's threads may need the GIL to end, so a subclass calls this without it.
  void release() {
    host_.reset();
    device_.reset();
  }

 private:
  static bool is_gpu(std::optional<at::Device> device) { return device && device->is_cuda(); }
  // NCCL can split only a communicator that `device_id=` has connected. Otherwise the job may use
  // no GPU at all, and a new group gets an NCCL backend that connects on first use.
  bool is_bound() const { return device_ && is_gpu(device_->getBoundDeviceId()); }
  Base& primary() const { return device_ ? *device_ : *host_; }
  bool is_for_device(at::TensorList tensors) const {
    return device_ && !tensors.empty() && tensors.front().is_cuda();
  }

  // Code that sees another name than "gloo" asks for means, which Gloo lacks for integers, and in
  // torch 2.7 for all dtypes.
  static bool is_averaged_here(const Tensors& tensors) {
    return !tensors.empty() && tensors[0].is_cpu() && tensors[0].layout() == at::kStrided &&
           tensors[0].scalar_type() != at::kBool;
  }

  c10d::ErrorType host_error() {
    try {
      return host_->getError();
    } catch (const c10::Error&) {  // Older versions of Gloo keep none.
      return c10d::ErrorType::SUCCESS;
    }
  }

  template <class Call>
  void on_both(const Call& call) {
    if (device_) call(*device_);
    call(*host_);
  }

  WorkPtr replace(WorkPtr& kept, WorkPtr work) {
    const std::lock_guard lock(mutex_);
    return std::exchange(kept, std::move(work));
  }

  template <class Call>
  WorkPtr pass(const auto& tensors, const auto& opts, const Call& call) {
    require_storage(tensors);
    return is_for_device(tensors) ? pass_to_device(opts, call) : hand_out(pass_to_host(call));
  }

  template <class Call>
  WorkPtr pass(const auto& tensors, const auto& others, const auto& opts, const Call& call) {
    require_storage(others);
    return pass(tensors, opts, call);
  }

  template <class Call>
  WorkPtr pass_to_peer(const Tensors& tensors, const Call& call) {
    require_storage(tensors);
    if (!is_for_device(tensors)) return pass_to_host(call);
    if (is_batching()) order_after_compressed(true, [] {});  // It joins the collectives' stream.
    return call(*device_);
  }

  template <class Call>
  WorkPtr pass_to_device(const auto& opts, const Call& call) {
    // A blocking operation runs on the caller's stream, and a batch is launched only at its end.
    const bool batching = is_batching();
    bool hold_caller = batching;
    if constexpr (requires { opts.asyncOp; }) hold_caller |= !opts.asyncOp;
    WorkPtr work;
    order_after_compressed(hold_caller, [&] { work = call(*device_); });
    if (work && !batching) replace(last_exact_, work);
    return work;
  }

  // The caller of a batch waits only for the handle that its end returns.
  template <class Call>
  WorkPtr pass_to_host(const Call& call) {
    WorkPtr work = call(*host_);
    const std::lock_guard lock(mutex_);
    if (batch_) batch_->push_back(work);
    return work;
  }

  StorePtr store_;
  BackendPtr host_;
  BackendPtr device_;
  std::atomic<Milliseconds> timeout_ = kNoTimeout;
  std::mutex mutex_;
  std::optional<std::vector<WorkPtr>> batch_;
  WorkPtr last_exact_;
  // One of PyTorch's weak pointers would keep a destroyed group's threads and sockets alive.
  std::shared_ptr<ForwardingBackend*> self_ = std::make_shared<ForwardingBackend*>(this);
  std::weak_ptr<ForwardingBackend*> last_split_;  ///< This is empty on a rank that was left out.
  StorePtr last_split_store_;
};

}  // namespace atomo::adapter
