// Runs a kernel on the calling thread, one block at a time, with a fibre for each CUDA thread.
//
// A warp runs alone until it reaches a barrier, and a lane until it reaches a shuffle. That is the
// least lock-step that CUDA allows, so code that counts on more gives wrong results here.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

#include "shim/shim.h"

namespace atomo::shim {

struct Kernel {
  int64_t blocks;
  int threads;
  size_t shared_bytes;
  std::function<void(void* shared)> body;
};

/// Checks the launch as CUDA does, and queues it.
cudaError_t launch(Kernel kernel, cudaStream_t stream);

struct Allocation {
  uintptr_t begin = 0;
  size_t size = 0;
  int device = -1;
  bool watched = false;

  bool holds(uintptr_t address, size_t num_bytes) const {
    return address - begin < size && num_bytes <= size - (address - begin);
  }
};

/// The live allocation that holds `address`, or an empty one.
Allocation find_allocation(uintptr_t address);

struct Setting {
  int device;
  Order order;
  uint64_t seed;
  bool count_sectors;
};

/// Adds the kernel's traffic to `counts`, and returns its first fault, if any.
std::string run(const Kernel& kernel, Setting setting, Counts& counts);

// What a running kernel calls.

struct Place {
  int thread;
  int block;
};
extern thread_local constinit Place place;

void barrier();

/// A shuffle: each lane fills its own of 32 parcels, calls `exchange`, and then reads any.
struct Parcel {
  uint64_t words[4];
};
Parcel* parcels();
void exchange();

/// Counts an access to global memory. If it is misaligned or out of range, records a fault and
/// returns false.
bool admit(const void* pointer, size_t num_bytes, size_t alignment, bool write);

}  // namespace atomo::shim
