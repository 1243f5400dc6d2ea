#include "transport/nccl.h"

namespace atomo {

NcclTransport::NcclTransport(ncclComm_t comm, cudaStream_t stream, PollBackoff::Timeout timeout)
    : comm_(comm), stream_(stream), timeout_(PollBackoff::checked(timeout)) {
  if (comm == nullptr) refuse("the ncclComm_t is null; it must be an initialised communicator");
  settle(ncclInProgress, "ncclCommInitRank");
  check(ncclCommUserRank(comm_, &rank_), "ncclCommUserRank");
  check(ncclCommCount(comm_, &size_), "ncclCommCount");
  check(ncclCommCuDevice(comm_, &device_), "ncclCommCuDevice");
  const OnDevice on_device(device_);
  wire_ = make_cuda_stream();
  coded_ = make_cuda_event();
  probe_ = make_cuda_event();
  for (CudaEvent& event : moved_) event = make_cuda_event();
  if (cudaEventRecord(coded_.get(), stream_) != cudaSuccess) {
    refuse("the stream cannot be used (", cudaGetErrorName(cudaGetLastError()),
           "); it must belong to the communicator's device, which is ", device_);
  }
  watcher_ = std::thread([this] { watch(); });
}

NcclTransport::~NcclTransport() {
  cudaStreamSynchronize(wire_.get());  // The watcher bounds this.
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_one();
  watcher_.join();
}

void NcclTransport::start_exchange(int channel, std::span<const Slice> sends,
                                   std::span<const Slice> receives) {
  start(channel, [&] {
    check(ncclGroupStart(), "ncclGroupStart");
    // A group that is left open would swallow the caller's later calls, so errors wait for its end.
    ncclResult_t first_error = ncclSuccess;
    const auto post = [&](auto operation, Slice slice, int peer) {
      if (slice.num_bytes == 0 || first_error != ncclSuccess) return;
      const ncclResult_t result =
          operation(slice.data, slice.num_bytes, ncclUint8, peer, comm_, wire_.get());
      if (result != ncclInProgress) first_error = result;
    };
    for (int peer = 0; peer < size_; ++peer) {
      if (peer == rank_) continue;
      post(ncclSend, sends[peer], peer);
      post(ncclRecv, receives[peer], peer);
    }
    const ncclResult_t ended = ncclGroupEnd();
    check(first_error, "ncclSend or ncclRecv");
    settle(ended, "ncclGroupEnd");
  });
}

bool NcclTransport::start_all_gather(int channel, std::byte* buffer, size_t bytes_each) {
  start(channel, [&] {
    if (size_ == 1 || bytes_each == 0) return;
    settle(ncclAllGather(buffer + rank_ * bytes_each, buffer, bytes_each, ncclUint8, comm_,
                         wire_.get()),
           "ncclAllGather");
  });
  return true;
}

void NcclTransport::wait(int channel) {
  guarded([&] { hold_until(moved_.at(channel), stream_); });
}

void NcclTransport::abandon() noexcept {
  {
    const std::lock_guard lock(mutex_);
    abort("this rank has left the group");
  }
  cudaStreamSynchronize(wire_.get());
}

void NcclTransport::require_health() {
  guarded([&] {
    ncclResult_t state = ncclSuccess;
    check(ncclCommGetAsyncError(comm_, &state), "ncclCommGetAsyncError");
    if (state != ncclInProgress) check(state, "a transfer");
  });
}

bool NcclTransport::failed() {
  const std::lock_guard lock(mutex_);
  return !failure_.empty();
}

void NcclTransport::guarded(FunctionRef<void()> action) {
  const std::lock_guard lock(mutex_);
  if (!failure_.empty()) throw CommunicationError(failure_);
  try {
    const OnDevice on_device(device_);
    action();
  } catch (const CommunicationError& error) {
    abort(error.what());
    throw;
  }
}

void NcclTransport::start(int channel, FunctionRef<void()> calls) {
  guarded([&] {
    record(coded_, stream_);
    hold_until(coded_, wire_.get());
    calls();
    record(moved_.at(channel), wire_.get());
    unwatched_ = true;
  });
  changed_.notify_one();
}

// A non-blocking communicator has put its work on the stream only once it reports success.
void NcclTransport::settle(ncclResult_t result, const char* call) const {
  for (const PollBackoff backoff(timeout_); result == ncclInProgress; backoff.pause()) {
    check(ncclCommGetAsyncError(comm_, &result), "ncclCommGetAsyncError");
    if (result == ncclInProgress && backoff.timed_out()) {
      throw CommunicationError(concat(call, " did not finish within ", timeout_.count(), " ms"));
    }
  }
  check(result, call);
}

void NcclTransport::check(ncclResult_t result, const char* call) const {
  if (result == ncclSuccess) return;
  const char* detail = ncclGetLastError(comm_);
  const bool detailed = detail != nullptr && *detail != '\0';
  throw CommunicationError(concat(call, " failed: ", ncclGetErrorString(result),
                                  detailed ? "; " : "", detailed ? detail : ""));
}

void NcclTransport::abort(const char* reason) noexcept {
  if (!failure_.empty()) return;
  const ncclResult_t result = ncclCommAbort(comm_);
  try {
    failure_ = reason;
    if (result == ncclSuccess) return;
    failure_ += concat("; then ncclCommAbort failed: ", ncclGetErrorString(result));
  } catch (const std::bad_alloc&) {
    failure_ = "out of memory";  // It fits in the string itself.
  }
}

// All that is on the wire's stream when the probe is placed has one timeout in which to finish.
void NcclTransport::watch() {
  constexpr std::chrono::milliseconds kTick(10);
  const auto rest = [&] {
    std::unique_lock lock(mutex_);
    return !changed_.wait_for(lock, kTick, [&] { return stopping_; });
  };
  try {
    // This thread works on no other device.
    check_cuda_call(cudaSetDevice(device_), "cudaSetDevice");
    for (;;) {
      {
        std::unique_lock lock(mutex_);
        changed_.wait(lock, [&] { return stopping_ || unwatched_; });
        if (stopping_) return;
        unwatched_ = false;
        record(probe_, wire_.get());
      }
      for (const PollBackoff backoff(timeout_); rest() && !has_passed(probe_);) {
        require_health();
        if (backoff.timed_out()) {
          throw CommunicationError(
              concat("a rank did not answer within ", timeout_.count(), " ms"));
        }
      }
    }
  } catch (const CommunicationError& error) {
    const std::lock_guard lock(mutex_);
    abort(error.what());
  }
}

}  // namespace atomo
