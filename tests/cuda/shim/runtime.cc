// The calls of cuda_runtime_api.h that the project makes, with the checks that their manual names.
#include <array>
#include <chrono>
#include <cstring>
#include <map>
#include <memory>
#include <new>
#include <utility>
#include <vector>

#include "shim/fibres.h"
#include "shim/queue.h"
#include "shim/shim.h"

struct CUstream_st {
  int device = 0;
  bool capturing = false;
  atomo::shim::Queue queue;
};

struct CUevent_st {
  int device = 0;
  std::shared_ptr<CUstream_st> stream;  // Null until it is recorded.
  uint64_t mark = 0;
  std::shared_ptr<std::chrono::steady_clock::time_point> time;
};

namespace atomo::shim {
namespace {

using Stream = std::shared_ptr<CUstream_st>;

constexpr int kPinned = -2;  // In place of a device.
constexpr std::align_val_t kAlignment{256};

struct State {
  std::mutex mutex;  // Never held while a stream's work runs.
  std::map<cudaStream_t, Stream> streams;
  std::array<Stream, kDevices> default_streams;
  std::map<uintptr_t, Allocation> allocations;
  std::array<std::string, kDevices> faults;
  std::array<bool, kDevices> without_context = {};
  Counts counts;
  Order order = Order::kVaried;
  uint64_t launches = 0;
  bool watching = false;
};

// The state, locked until the end of the expression or scope.
class Locked {
 public:
  State* operator->() const { return &state(); }

 private:
  static State& state() {
    static auto* const only = new State;  // Static objects may free device memory at exit.
    return *only;
  }
  std::lock_guard<std::mutex> lock_{state().mutex};
};

thread_local int current_device = 0;
thread_local cudaError_t last_error = cudaSuccess;

cudaError_t fail(cudaError_t error) { return last_error = error; }

cudaError_t health(int device) {
  return Locked()->faults[device].empty() ? cudaSuccess : fail(cudaErrorLaunchFailure);
}

Stream add_stream(const Locked& state) {
  auto stream = std::make_shared<CUstream_st>();
  stream->device = current_device;
  return state->streams[stream.get()] = stream;
}

Stream find_stream(cudaStream_t handle) {
  const Locked state;
  if (handle == nullptr || handle == cudaStreamLegacy) {
    Stream& stream = state->default_streams[current_device];
    return stream ? stream : stream = add_stream(state);
  }
  const auto found = state->streams.find(handle);
  return found == state->streams.end() ? nullptr : found->second;
}

cudaError_t wait_for(const Stream& stream, uint64_t mark) {
  ++Locked()->counts.host_waits;
  stream->queue.finish(mark);
  return health(stream->device);
}

cudaError_t poll(const Stream& stream, uint64_t mark) {
  return stream->queue.poll(mark) ? health(stream->device) : cudaErrorNotReady;
}

cudaError_t allocate(void** pointer, size_t size, int device) {
  *pointer = nullptr;
  if (size == 0) return cudaSuccess;
  if (size > size_t{1} << 34) return fail(cudaErrorMemoryAllocation);
  *pointer = std::memset(::operator new(size, kAlignment), 0xff, size);
  const auto begin = reinterpret_cast<uintptr_t>(*pointer);
  const Locked state;
  state->allocations[begin] = {begin, size, device};
  ++state->counts.allocations;
  return cudaSuccess;
}

cudaError_t release(void* pointer) {
  if (pointer == nullptr) return cudaSuccess;
  if (Locked()->allocations.erase(reinterpret_cast<uintptr_t>(pointer)) == 0) {
    return fail(cudaErrorInvalidValue);
  }
  ::operator delete(pointer, kAlignment);
  return cudaSuccess;
}

}  // namespace

Counts take_counts() { return std::exchange(Locked()->counts, {}); }

void watch(const void* pointer) {
  const Locked state;
  state->watching = pointer != nullptr;
  for (auto& [begin, allocation] : state->allocations) {
    allocation.watched = allocation.holds(reinterpret_cast<uintptr_t>(pointer), 1);
  }
}

std::string take_fault() { return std::exchange(Locked()->faults[current_device], {}); }

void set_order(Order order) { Locked()->order = order; }

void drop_context(int device) { Locked()->without_context.at(device) = true; }
bool has_context(int device) { return !Locked()->without_context.at(device); }

void set_capturing(cudaStream_t stream, bool capturing) {
  find_stream(stream)->capturing = capturing;
}

Allocation find_allocation(uintptr_t address) {
  const Locked state;
  auto after = state->allocations.upper_bound(address);
  if (after == state->allocations.begin() || !std::prev(after)->second.holds(address, 1)) return {};
  --after;
  return after->second;
}

int device_of(cudaStream_t stream) {
  const Stream found = find_stream(stream);
  return found ? found->device : -1;
}

int device_of(const void* pointer, size_t num_bytes) {
  const auto address = reinterpret_cast<uintptr_t>(pointer);
  const Allocation found = find_allocation(address);
  return found.holds(address, num_bytes) && found.device >= 0 ? found.device : -1;
}

cudaError_t enqueue(cudaStream_t stream, std::function<void()> work) {
  const Stream found = find_stream(stream);
  if (!found) return fail(cudaErrorInvalidResourceHandle);
  found->queue.push(std::move(work));
  return health(found->device);
}

cudaError_t launch(Kernel kernel, cudaStream_t stream) {
  if (kernel.blocks < 1 || kernel.blocks > INT32_MAX || kernel.threads < 1 ||
      kernel.threads > 1024 || kernel.threads % 32 != 0 || kernel.shared_bytes > 48 << 10) {
    return fail(cudaErrorInvalidConfiguration);
  }
  if (device_of(stream) != current_device) return fail(cudaErrorInvalidResourceHandle);
  const Setting setting = [] {
    const Locked state;
    ++state->counts.launches;
    return Setting{current_device, state->order, ++state->launches, state->watching};
  }();
  return enqueue(stream, [kernel = std::move(kernel), device = current_device, setting] {
    if (!Locked()->faults[device].empty()) return;
    Counts traffic;
    std::string fault = run(kernel, setting, traffic);
    const Locked state;
    if (!fault.empty()) state->faults[device] = std::move(fault);
    state->counts.sector_bytes += traffic.sector_bytes;
    state->counts.watched_bytes_read += traffic.watched_bytes_read;
    state->counts.watched_bytes_written += traffic.watched_bytes_written;
  });
}

// The header has declared these with C linkage, which holds in any namespace.
extern "C" {

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }

const char* cudaGetErrorName(cudaError_t error) {
  switch (error) {
#define ATOMO_NAME(name) \
  case name:             \
    return #name
    ATOMO_NAME(cudaSuccess);
    ATOMO_NAME(cudaErrorInvalidValue);
    ATOMO_NAME(cudaErrorMemoryAllocation);
    ATOMO_NAME(cudaErrorInvalidConfiguration);
    ATOMO_NAME(cudaErrorInvalidDevice);
    ATOMO_NAME(cudaErrorInvalidResourceHandle);
    ATOMO_NAME(cudaErrorNotReady);
    ATOMO_NAME(cudaErrorLaunchFailure);
#undef ATOMO_NAME
    default:
      return "cudaErrorUnknown";
  }
}

const char* cudaGetErrorString(cudaError_t error) {
  thread_local std::string text;
  text = error == cudaErrorLaunchFailure ? Locked()->faults[current_device] : "from the shim";
  return text.c_str();
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = kDevices;
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  *device = current_device;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= kDevices) return fail(cudaErrorInvalidDevice);
  current_device = device;
  Locked()->without_context[device] = false;
  return cudaSuccess;
}

cudaError_t cudaGetDriverEntryPointByVersion(const char* symbol, void** function,
                                             unsigned /*version*/, unsigned long long /*flags*/,
                                             cudaDriverEntryPointQueryResult* /*found*/) {
  if (std::strcmp(symbol, "cuDevicePrimaryCtxGetState") != 0) return fail(cudaErrorInvalidValue);
  *function = reinterpret_cast<void*>(+[](int device, unsigned* /*flags*/, int* active) {
    *active = has_context(device) ? 1 : 0;
    return 0;
  });
  return cudaSuccess;
}

cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  const Stream found = find_stream(stream);
  if (!found) return fail(cudaErrorInvalidResourceHandle);
  *status = found->capturing ? cudaStreamCaptureStatusActive : cudaStreamCaptureStatusNone;
  return cudaSuccess;
}

cudaError_t cudaDeviceSynchronize() {
  std::vector<Stream> own;
  {
    const Locked state;
    ++state->counts.host_waits;
    for (const auto& [handle, stream] : state->streams) {
      if (stream->device == current_device) own.push_back(stream);
    }
  }
  for (const Stream& stream : own) stream->queue.finish(stream->queue.end());
  return health(current_device);
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned /*flags*/) {
  *stream = add_stream(Locked()).get();
  return cudaSuccess;
}

cudaError_t cudaStreamCreate(cudaStream_t* stream) { return cudaStreamCreateWithFlags(stream, 0); }

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const Stream found = stream == nullptr ? nullptr : find_stream(stream);
  if (!found) return fail(cudaErrorInvalidResourceHandle);
  found->queue.close();
  Locked()->streams.erase(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const Stream found = find_stream(stream);
  return found ? wait_for(found, found->queue.end()) : fail(cudaErrorInvalidResourceHandle);
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  const Stream found = find_stream(stream);
  return found ? poll(found, found->queue.end()) : fail(cudaErrorInvalidResourceHandle);
}

cudaError_t cudaLaunchHostFunc(cudaStream_t stream, cudaHostFn_t function, void* data) {
  return enqueue(stream, [=] { function(data); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  *event = new CUevent_st{current_device, nullptr, 0, nullptr};
  return cudaSuccess;
}

cudaError_t cudaEventCreate(cudaEvent_t* event) { return cudaEventCreateWithFlags(event, 0); }

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  const Stream found = find_stream(stream);
  if (!found || event == nullptr || event->device != found->device) {
    return fail(cudaErrorInvalidResourceHandle);
  }
  const auto time = std::make_shared<std::chrono::steady_clock::time_point>();
  found->queue.push([time] { *time = std::chrono::steady_clock::now(); });
  CUevent_st recorded = {found->device, found, found->queue.end(), time};
  const Locked state;
  std::swap(*event, recorded);
  return cudaSuccess;
}

static CUevent_st last_record(cudaEvent_t event) {
  const Locked state;
  return *event;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  const CUevent_st record = last_record(event);
  return record.stream ? wait_for(record.stream, record.mark) : cudaSuccess;
}

// The host's time in running the work between the two, which says nothing of a device's.
cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t end) {
  const CUevent_st first = last_record(start);
  const CUevent_st last = last_record(end);
  if (!first.stream || !last.stream) return fail(cudaErrorInvalidResourceHandle);
  if (!first.stream->queue.poll(first.mark) || !last.stream->queue.poll(last.mark)) {
    return cudaErrorNotReady;
  }
  *milliseconds = std::chrono::duration<float, std::milli>(*last.time - *first.time).count();
  return cudaSuccess;
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  const CUevent_st record = last_record(event);
  return record.stream ? poll(record.stream, record.mark) : cudaSuccess;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  return enqueue(stream, [record = last_record(event)] {
    if (record.stream) record.stream->queue.finish(record.mark);
  });
}

cudaError_t cudaMalloc(void** pointer, size_t size) {
  return allocate(pointer, size, current_device);
}

cudaError_t cudaMallocHost(void** pointer, size_t size) { return allocate(pointer, size, kPinned); }

cudaError_t cudaMallocAsync(void** pointer, size_t size, cudaStream_t stream) {
  const int device = device_of(stream);
  return device < 0 ? fail(cudaErrorInvalidResourceHandle) : allocate(pointer, size, device);
}

cudaError_t cudaFree(void* pointer) {
  cudaDeviceSynchronize();
  return release(pointer);
}

cudaError_t cudaFreeHost(void* pointer) { return cudaFree(pointer); }

cudaError_t cudaFreeAsync(void* pointer, cudaStream_t stream) {
  if (pointer != nullptr && device_of(pointer, 1) < 0) return fail(cudaErrorInvalidValue);
  return enqueue(stream, [=] { release(pointer); });
}

cudaError_t cudaMemsetAsync(void* pointer, int value, size_t count, cudaStream_t stream) {
  if (count == 0) return cudaSuccess;
  if (device_of(pointer, count) < 0) return fail(cudaErrorInvalidValue);
  ++Locked()->counts.launches;
  return enqueue(stream, [=] { std::memset(pointer, value, count); });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t count, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  if (count == 0) return cudaSuccess;
  const int source = find_allocation(reinterpret_cast<uintptr_t>(from)).device;
  const int target = find_allocation(reinterpret_cast<uintptr_t>(to)).device;
  const cudaMemcpyKind actual =
      source >= 0 ? (target >= 0 ? cudaMemcpyDeviceToDevice : cudaMemcpyDeviceToHost)
                  : (target >= 0 ? cudaMemcpyHostToDevice : cudaMemcpyHostToHost);
  if ((kind != cudaMemcpyDefault && kind != actual) ||
      (source >= 0 && device_of(from, count) < 0) || (target >= 0 && device_of(to, count) < 0)) {
    return fail(cudaErrorInvalidValue);
  }
  if (actual == cudaMemcpyDeviceToHost) ++Locked()->counts.copies_to_host;
  if (actual == cudaMemcpyHostToDevice) ++Locked()->counts.copies_from_host;
  // The manual lets a copy with pageable memory be as late as any other, so this one is.
  return enqueue(stream, [=] { std::memcpy(to, from, count); });
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t count, cudaMemcpyKind kind) {
  const cudaError_t status = cudaMemcpyAsync(to, from, count, kind, nullptr);
  return status == cudaSuccess ? cudaStreamSynchronize(nullptr) : status;
}

}  // extern "C"

}  // namespace atomo::shim
