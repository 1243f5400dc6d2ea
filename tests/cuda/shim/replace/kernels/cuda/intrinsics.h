// Takes the place of src/kernels/cuda/intrinsics.h, which describes these functions.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <type_traits>

#include "shim/fibres.h"

namespace atomo::cuda {

inline int thread_index() { return shim::place.thread; }
inline int block_index() { return shim::place.block; }
inline void barrier() { shim::barrier(); }
// Here a shuffle orders memory too, unlike on a device. So a missing warp barrier may go unseen.
inline void warp_barrier() { shim::exchange(); }

inline uint32_t blend_bits(uint32_t mask, uint32_t masked, uint32_t rest) {
  return (masked & mask) | (rest & ~mask);
}

template <class T>
T shuffle(T value, int from) {
  static_assert(sizeof(T) % 4 == 0 && sizeof(T) <= sizeof(shim::Parcel));
  shim::Parcel* parcels = shim::parcels();
  std::memcpy(&parcels[thread_index() % 32], &value, sizeof(T));
  shim::exchange();
  std::memcpy(&value, &parcels[from & 31], sizeof(T));
  return value;
}

inline uint32_t warp_max(uint32_t value) {
  shim::Parcel* parcels = shim::parcels();
  parcels[thread_index() % 32].words[0] = value;
  shim::exchange();
  for (int lane = 0; lane < 32; ++lane) {
    value = std::max(value, static_cast<uint32_t>(parcels[lane].words[0]));
  }
  return value;
}

inline uint32_t mask_and_set(uint32_t value, uint32_t mask, uint32_t others) {
  return (value & mask) | others;
}

template <class T>
T load(const T* from) {
  T value{};
  if (shim::admit(from, sizeof(T), alignof(T), false)) std::memcpy(&value, from, sizeof(T));
  return value;
}
template <class T>
void store(T* to, T value) {
  auto* bytes = reinterpret_cast<std::byte*>(to);
  if (shim::admit(bytes, sizeof(T), alignof(T), true)) {
    std::memcpy(bytes, reinterpret_cast<const std::byte*>(&value), sizeof(T));
  }
}
inline void atomic_add(uint32_t* to, uint32_t value) { store(to, load(to) + value); }
inline void atomic_add(uint64_t* to, uint64_t value) { store(to, load(to) + value); }
inline void atomic_max(uint64_t* to, uint64_t value) { store(to, std::max(load(to), value)); }

inline void shared_add(uint32_t* to, uint32_t value) { *to += value; }
inline void shared_or(uint32_t* to, uint32_t value) { *to |= value; }

inline void read_four_lines(const float* first, int stride, float* to) {
  if (reinterpret_cast<uintptr_t>(first) % 16 != 0 || stride % 4 != 0) std::abort();
  for (int line = 0; line < 4; ++line) to[line] = first[line * stride + thread_index() % 32];
}

template <class Kernel>
cudaError_t start(Kernel kernel, int blocks, cudaStream_t stream) {
  using Shared = typename Kernel::Shared;
  static_assert(std::is_trivially_copyable_v<Kernel> && std::is_trivial_v<Shared>);
  return shim::launch({blocks, Kernel::kThreads, sizeof(Shared),
                       [kernel](void* shared) { kernel(*static_cast<Shared*>(shared)); }},
                      stream);
}

}  // namespace atomo::cuda

#define ATOMO_DEVICE inline
#define ATOMO_UNROLL
#define ATOMO_NO_UNROLL
