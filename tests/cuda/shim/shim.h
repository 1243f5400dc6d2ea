// A stand-in for the CUDA runtime, behind the real cuda_runtime_api.h, and what tests may ask of
// it.
//
// - There are kDevices devices. Every call is thread-safe, and the current device is per thread.
// - Device memory is host memory that starts out as NaNs. A host function may touch it.
// - A stream does nothing until its work is demanded, and then no more than was demanded. A wait
//   runs the work on the waiting thread. A query starts it on another thread, and does not block.
//   No lock is held while work runs, so a host function may block on other streams.
// - The default stream is an ordinary one: nothing is ordered with it implicitly.
// - A fault in a kernel sticks to its device, as on a real one, until `take_fault`.
#pragma once

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

namespace atomo::shim {

inline constexpr int kDevices = 8;

/// Totals over all devices. Bytes are counted when a kernel runs, the rest when the call is made.
struct Counts {
  int64_t launches = 0;     ///< Kernels and memsets.
  int64_t allocations = 0;  ///< Of device or pinned memory.
  int64_t host_waits = 0;
  int64_t copies_to_host = 0;
  int64_t copies_from_host = 0;
  int64_t watched_bytes_read = 0;  ///< Of the watched allocation, by kernels.
  int64_t watched_bytes_written = 0;
  /// While one is watched: the 32-byte sectors of any allocation that each block reads, and those
  /// that it writes. A device's first-level cache would serve the repeats within a block.
  int64_t sector_bytes = 0;
};

/// The counts since the last call.
Counts take_counts();
/// Watches the allocation that holds `pointer`, or none if it is null.
void watch(const void* pointer);

/// Describes the current device's first fault, or is empty. The device then works again.
std::string take_fault();

/// In which order blocks, warps and lanes take their turns. kVaried changes with each launch.
enum class Order { kVaried, kAscending, kDescending };
void set_order(Order order);

/// Every device starts with a context, and cudaSetDevice makes one for a device that has lost it.
void drop_context(int device);
bool has_context(int device);
/// Sets what cudaStreamIsCapturing says of a stream. Nothing is really recorded.
void set_capturing(cudaStream_t stream, bool capturing);

// For stand-ins of other libraries.

/// Queues `work`, without counting a launch.
cudaError_t enqueue(cudaStream_t stream, std::function<void()> work);
/// The device that owns a stream, or -1 if it is not a live stream.
int device_of(cudaStream_t stream);
/// The device with one live allocation that holds the whole range, or -1.
int device_of(const void* pointer, size_t num_bytes);

}  // namespace atomo::shim
