// A stand-in for NCCL whose ranks are processes, behind the real nccl.h and on the CUDA shim's
// streams. Each message is a file in the working directory. Like NCCL, it reads NCCL_HOSTID only
// once, refuses two ranks with the same host and device, and waits for a missing peer for ever.
#include <nccl.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <functional>
#include <set>
#include <utility>

#include "perf/environment.h"
#include "shim/shim.h"

using atomo::concat;

struct ncclComm {
  void send(int peer, const void* data, size_t num_bytes) {
    const std::string path = concat(id, "-", rank, "-", peer, "-", sent[peer]++);
    std::ofstream(path + ".part").write(static_cast<const char*>(data), num_bytes);
    std::filesystem::rename(path + ".part", path);
  }

  void receive(int peer, void* data, size_t num_bytes) {
    const std::string path = concat(id, "-", peer, "-", rank, "-", received[peer]++);
    for (; !std::filesystem::exists(path); usleep(200)) {
      if (aborted) return;
    }
    if (std::filesystem::file_size(path) != num_bytes) error = ncclInvalidUsage;
    std::ifstream(path).read(static_cast<char*>(data), num_bytes);
    std::filesystem::remove(path);
  }

  void all_gather(const void* source, void* target, size_t num_bytes) {
    for (int peer = 0; peer < size; ++peer) send(peer, source, num_bytes);
    for (int peer = 0; peer < size; ++peer) {
      receive(peer, static_cast<char*>(target) + peer * num_bytes, num_bytes);
    }
  }

  std::string id;
  int rank = 0;
  int size = 1;
  int device = 0;
  std::vector<int> sent;
  std::vector<int> received;
  std::atomic<bool> aborted = false;
  std::atomic<ncclResult_t> error = ncclSuccess;
};

namespace {

using Work = std::function<void()>;

ncclComm only_comm;
const char* last_error = "";
// A send never blocks, so a group makes progress if its receives go last.
std::vector<std::pair<cudaStream_t, Work>> group_receives;

size_t host_hash() {
  static const size_t hash = std::hash<std::string>()(atomo::perf::variable("NCCL_HOSTID"));
  return hash;
}

ncclResult_t enqueue(cudaStream_t stream, Work work) {
  const auto run = [](void* data) { (*std::unique_ptr<Work>(static_cast<Work*>(data)))(); };
  return cudaLaunchHostFunc(stream, run, new Work(std::move(work))) == cudaSuccess
             ? ncclSuccess
             : ncclUnhandledCudaError;
}

// Writes `count` entries of the result, from entry `first` on, of a reduction of `total` entries.
ncclResult_t reduce(const void* source, void* target, size_t total, size_t first, size_t count,
                    ncclDataType_t type, ncclRedOp_t op, ncclComm_t comm, cudaStream_t stream) {
  if (type != ncclFloat32) return ncclInvalidArgument;
  return enqueue(stream, [=] {
    std::vector<float> all(total * comm->size);
    comm->all_gather(source, all.data(), total * sizeof(float));
    for (size_t i = 0; i < count; ++i) {
      float sum = 0;
      for (int peer = 0; peer < comm->size; ++peer) sum += all[peer * total + first + i];
      static_cast<float*>(target)[i] = op == ncclAvg ? sum / comm->size : sum;
    }
  });
}

}  // namespace

// The headers have declared all of these with C linkage.

const char* ncclGetErrorString(ncclResult_t /*result*/) { return "an error of the stand-in"; }
const char* ncclGetLastError(ncclComm_t /*comm*/) { return last_error; }

ncclResult_t ncclGetVersion(int* version) {
  *version = NCCL_VERSION_CODE;
  return ncclSuccess;
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  host_hash();
  std::snprintf(id->internal, sizeof id->internal, "nccl%d", getpid());
  return ncclSuccess;
}

ncclResult_t ncclCommInitRank(ncclComm_t* made, int size, ncclUniqueId id, int rank) {
  ncclComm_t comm = *made = &only_comm;
  comm->id = id.internal;
  comm->rank = rank;
  comm->size = size;
  comm->sent.resize(size);
  comm->received.resize(size);
  cudaGetDevice(&comm->device);
  const size_t own = host_hash() + comm->device;
  std::vector<size_t> all(size);
  comm->all_gather(&own, all.data(), sizeof own);
  if (std::set(all.begin(), all.end()).size() == all.size()) return ncclSuccess;
  last_error = "two ranks are on one GPU";
  return ncclInvalidUsage;
}

ncclResult_t ncclCommDestroy(ncclComm_t /*comm*/) { return ncclSuccess; }

ncclResult_t ncclCommAbort(ncclComm_t comm) {
  comm->aborted = true;
  return ncclSuccess;
}

ncclResult_t ncclCommCount(ncclComm_t comm, int* count) {
  *count = comm->size;
  return ncclSuccess;
}

ncclResult_t ncclCommUserRank(ncclComm_t comm, int* rank) {
  *rank = comm->rank;
  return ncclSuccess;
}

ncclResult_t ncclCommCuDevice(ncclComm_t comm, int* device) {
  *device = comm->device;
  return ncclSuccess;
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t comm, ncclResult_t* error) {
  *error = comm->error;
  return ncclSuccess;
}

ncclResult_t ncclGroupStart() { return ncclSuccess; }

ncclResult_t ncclGroupEnd() {
  for (auto& [stream, work] : std::exchange(group_receives, {})) {
    if (enqueue(stream, std::move(work)) != ncclSuccess) return ncclUnhandledCudaError;
  }
  return ncclSuccess;
}

ncclResult_t ncclSend(const void* source, size_t count, ncclDataType_t /*type*/, int peer,
                      ncclComm_t comm, cudaStream_t stream) {
  return enqueue(stream, [=] { comm->send(peer, source, count); });
}

ncclResult_t ncclRecv(void* target, size_t count, ncclDataType_t /*type*/, int peer,
                      ncclComm_t comm, cudaStream_t stream) {
  group_receives.emplace_back(stream, [=] { comm->receive(peer, target, count); });
  return ncclSuccess;
}

ncclResult_t ncclAllGather(const void* source, void* target, size_t count, ncclDataType_t type,
                           ncclComm_t comm, cudaStream_t stream) {
  if (type != ncclUint8 && type != ncclFloat32) return ncclInvalidArgument;
  const size_t num_bytes = type == ncclUint8 ? count : count * sizeof(float);
  return enqueue(stream, [=] { comm->all_gather(source, target, num_bytes); });
}

ncclResult_t ncclAllReduce(const void* source, void* target, size_t count, ncclDataType_t type,
                           ncclRedOp_t op, ncclComm_t comm, cudaStream_t stream) {
  return reduce(source, target, count, 0, count, type, op, comm, stream);
}

ncclResult_t ncclReduceScatter(const void* source, void* target, size_t count, ncclDataType_t type,
                               ncclRedOp_t op, ncclComm_t comm, cudaStream_t stream) {
  return reduce(source, target, count * comm->size, count * comm->rank, count, type, op, comm,
                stream);
}

// The shim lacks these three calls of the CUDA runtime. Its GPUs have 1 MiB here, so that a small
// size reaches the limit.

constexpr size_t kDeviceBytes = 1 << 20;

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
  *properties = {};
  std::snprintf(properties->name, sizeof properties->name, "Stand-in");
  properties->pciBusID = 0x10 + device;
  properties->totalGlobalMem = kDeviceBytes;
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  *free = *total = kDeviceBytes;
  return cudaSuccess;
}

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* pointer) {
  *attributes = {};
  attributes->device = atomo::shim::device_of(pointer, 1);
  attributes->type = attributes->device < 0 ? cudaMemoryTypeUnregistered : cudaMemoryTypeDevice;
  return cudaSuccess;
}
