#include "nccl/stand_in.h"

#include <algorithm>
#include <condition_variable>
#include <cstring>
#include <deque>
#include <mutex>
#include <tuple>
#include <utility>
#include <vector>

#include "core/text.h"
#include "shim/shim.h"

namespace atomo::test {
namespace {

// One half of a message.
struct Transfer {
  int from;
  int to;
  const void* source;  // Null in a receive.
  void* target;        // Null in a send.
  size_t num_bytes;
  bool collective;
  bool done = false;
};

// What one group puts on its stream.
struct Launch {
  ncclComm_t comm = nullptr;
  cudaStream_t stream = nullptr;
  std::vector<Transfer> transfers;
};

thread_local int group_depth = 0;
thread_local Launch open_group;

}  // namespace
}  // namespace atomo::test

struct ncclComm {
  atomo::test::NcclClique::Hub* hub;
  int rank;
  bool aborted = false;
  int polls_left = 0;  // While it is in progress.
  atomo::test::Launch held;
};

namespace atomo::test {

struct NcclClique::Hub {
  ncclResult_t violate(const std::string& rule) {
    if (violation.empty()) violation = rule;
    return ncclInvalidUsage;
  }

  bool blocking = true;
  std::deque<ncclComm> comms;
  std::mutex mutex;
  std::condition_variable changed;
  std::vector<Transfer*> waiting;  // In the order in which their streams reached them.
  ncclResult_t async_error = ncclSuccess;
  std::string violation;
};

namespace {

using Hub = NcclClique::Hub;

void match(Hub& hub, Transfer& own) {
  const auto found = std::find_if(hub.waiting.begin(), hub.waiting.end(), [&](Transfer* other) {
    return other->from == own.from && other->to == own.to &&
           (other->source == nullptr) != (own.source == nullptr);
  });
  if (found == hub.waiting.end()) return hub.waiting.push_back(&own);
  Transfer& other = **found;
  hub.waiting.erase(found);
  const auto& [send, receive] = own.source != nullptr ? std::tie(own, other) : std::tie(other, own);
  if (send.num_bytes != receive.num_bytes || send.collective != receive.collective) {
    hub.async_error =
        hub.violate(concat("rank ", own.from, " sent ", send.num_bytes, " bytes to rank ", own.to,
                           ", whose call for ", receive.num_bytes, " differs"));
  }
  if (hub.async_error != ncclSuccess) return;
  std::memmove(receive.target, send.source, send.num_bytes);
  own.done = other.done = true;
}

void run_on_stream(void* data) {
  const std::unique_ptr<Launch> launch(static_cast<Launch*>(data));
  Hub& hub = *launch->comm->hub;
  std::unique_lock lock(hub.mutex);
  if (launch->comm->aborted) return;
  for (Transfer& transfer : launch->transfers) match(hub, transfer);
  hub.changed.notify_all();
  hub.changed.wait(lock, [&] {
    return launch->comm->aborted || std::all_of(launch->transfers.begin(), launch->transfers.end(),
                                                [](const Transfer& own) { return own.done; });
  });
  for (Transfer& transfer : launch->transfers) std::erase(hub.waiting, &transfer);
}

ncclResult_t enqueue(Launch launch) {
  cudaStream_t stream = launch.stream;
  return cudaLaunchHostFunc(stream, run_on_stream, new Launch(std::move(launch))) == cudaSuccess
             ? ncclSuccess
             : ncclUnhandledCudaError;
}

ncclResult_t usable(ncclComm_t comm) {
  const std::lock_guard lock(comm->hub->mutex);
  if (comm->aborted) return comm->hub->violate("an aborted communicator was used");
  if (comm->polls_left > 0) return comm->hub->violate("a communicator was used while in progress");
  return ncclSuccess;
}

ncclResult_t add(ncclComm_t comm, cudaStream_t stream, ncclDataType_t type, Transfer transfer) {
  if (const ncclResult_t state = usable(comm); state != ncclSuccess) return state;
  Hub& hub = *comm->hub;
  const std::lock_guard lock(hub.mutex);
  const void* memory = transfer.source != nullptr ? transfer.source : transfer.target;
  if (type != ncclUint8) return hub.violate("the stand-in moves only bytes");
  if (std::min(transfer.from, transfer.to) < 0 ||
      std::max(transfer.from, transfer.to) >= std::ssize(hub.comms)) {
    return hub.violate("there is no such peer");
  }
  if (shim::device_of(stream) != comm->rank ||
      shim::device_of(memory, transfer.num_bytes) != comm->rank) {
    return hub.violate("a stream or a buffer is not on the communicator's device");
  }
  if (open_group.comm != nullptr && (open_group.comm != comm || open_group.stream != stream)) {
    return hub.violate("the stand-in takes one communicator and one stream in a group");
  }
  open_group.comm = comm;
  open_group.stream = stream;
  open_group.transfers.push_back(transfer);
  return ncclSuccess;
}

// A call outside a group is a group of its own.
ncclResult_t add_all(ncclComm_t comm, cudaStream_t stream, ncclDataType_t type,
                     const std::vector<Transfer>& transfers) {
  ncclGroupStart();
  ncclResult_t result = ncclSuccess;
  for (const Transfer& transfer : transfers) {
    if (result == ncclSuccess) result = add(comm, stream, type, transfer);
  }
  const ncclResult_t ended = ncclGroupEnd();
  return result == ncclSuccess ? ended : result;
}

}  // namespace

NcclClique::NcclClique(int size, bool blocking) : hub_(std::make_unique<Hub>()) {
  hub_->blocking = blocking;
  for (int rank = 0; rank < size; ++rank) {
    hub_->comms.push_back({hub_.get(), rank, false, blocking ? 0 : 2, {}});
  }
}

NcclClique::~NcclClique() = default;

ncclComm_t NcclClique::comm(int rank) const { return &hub_->comms.at(rank); }

void NcclClique::cut_links() {
  const std::lock_guard lock(hub_->mutex);
  hub_->async_error = ncclRemoteError;
}

std::string NcclClique::violation() const {
  const std::lock_guard lock(hub_->mutex);
  return hub_->violation;
}

// The headers have declared these with C linkage, which holds in any namespace.
extern "C" {

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclRemoteError ? "remote process exited" : "invalid usage";
}

const char* ncclGetLastError(ncclComm_t /*comm*/) { return ""; }

ncclResult_t ncclCommCount(ncclComm_t comm, int* count) {
  *count = static_cast<int>(comm->hub->comms.size());
  return usable(comm);
}

ncclResult_t ncclCommUserRank(ncclComm_t comm, int* rank) {
  *rank = comm->rank;
  return usable(comm);
}

ncclResult_t ncclCommCuDevice(ncclComm_t comm, int* device) {
  return ncclCommUserRank(comm, device);
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t comm, ncclResult_t* error) {
  const std::lock_guard lock(comm->hub->mutex);
  if (comm->aborted) return comm->hub->violate("an aborted communicator was polled");
  *error = comm->hub->async_error;
  if (comm->polls_left > 0) --comm->polls_left;
  if (comm->polls_left > 0) {
    *error = ncclInProgress;
  } else if (comm->held.comm != nullptr) {
    return enqueue(std::exchange(comm->held, {}));
  }
  return ncclSuccess;
}

ncclResult_t ncclCommAbort(ncclComm_t comm) {
  const std::lock_guard lock(comm->hub->mutex);
  if (std::exchange(comm->aborted, true)) return comm->hub->violate("a second abort");
  comm->hub->changed.notify_all();
  return ncclSuccess;
}

ncclResult_t ncclGroupStart() {
  ++group_depth;
  return ncclSuccess;
}

ncclResult_t ncclGroupEnd() {
  if (group_depth == 0) return ncclInvalidUsage;
  if (--group_depth > 0 || open_group.comm == nullptr) return ncclSuccess;
  ncclComm_t comm = open_group.comm;
  const std::lock_guard lock(comm->hub->mutex);
  if (comm->hub->blocking) return enqueue(std::exchange(open_group, {}));
  comm->held = std::exchange(open_group, {});
  comm->polls_left = 2;
  return ncclInProgress;
}

ncclResult_t ncclSend(const void* source, size_t count, ncclDataType_t type, int peer,
                      ncclComm_t comm, cudaStream_t stream) {
  return add_all(comm, stream, type, {{comm->rank, peer, source, nullptr, count, false}});
}

ncclResult_t ncclRecv(void* target, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
                      cudaStream_t stream) {
  return add_all(comm, stream, type, {{peer, comm->rank, nullptr, target, count, false}});
}

ncclResult_t ncclAllGather(const void* source, void* target, size_t count, ncclDataType_t type,
                           ncclComm_t comm, cudaStream_t stream) {
  std::vector<Transfer> transfers;
  for (int peer = 0; peer < std::ssize(comm->hub->comms); ++peer) {
    void* place = static_cast<std::byte*>(target) + peer * count;
    transfers.push_back({comm->rank, peer, source, nullptr, count, true});
    transfers.push_back({peer, comm->rank, nullptr, place, count, true});
  }
  return add_all(comm, stream, type, transfers);
}

// The one call of the CUDA runtime that the Communicator makes and the kernels' launchers do not.
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* pointer) {
  *attributes = {};
  attributes->device = shim::device_of(pointer, 1);
  attributes->type = attributes->device < 0 ? cudaMemoryTypeUnregistered : cudaMemoryTypeDevice;
  return cudaSuccess;
}

}  // extern "C"

}  // namespace atomo::test
