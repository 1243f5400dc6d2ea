// The tests replace this file to run the kernels on the host, so no other file may use threadIdx,
// __shared__ or an intrinsic.
//
// A kernel is a struct of its arguments, with the members of KernelBase (block.h) and a call
// operator. All lanes of a warp must reach a shuffle, and all threads of a block a barrier.
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <cstring>

namespace atomo::cuda {

__device__ __forceinline__ int thread_index() { return static_cast<int>(threadIdx.x); }
__device__ __forceinline__ int block_index() { return static_cast<int>(blockIdx.x); }
__device__ __forceinline__ void barrier() { __syncthreads(); }
/// Waits for all lanes of this warp, and orders their accesses to memory.
__device__ __forceinline__ void warp_barrier() { __syncwarp(); }

/// Returns `(masked & mask) | (rest & ~mask)` in one instruction, even if the mask is a constant.
__device__ __forceinline__ uint32_t blend_bits(uint32_t mask, uint32_t masked, uint32_t rest) {
  uint32_t result;
  // The truth table 0xca is (0xcc & 0xf0) | (0xaa & ~0xf0).
  asm("lop3.b32 %0, %1, %2, %3, 0xca;" : "=r"(result) : "r"(mask), "r"(masked), "r"(rest));
  return result;
}

/// Returns the value that lane `from` of this warp gives. Only the lowest five bits of `from`
/// count.
template <class T>
__device__ __forceinline__ T shuffle(T value, int from) {
  uint32_t words[sizeof(T) / 4];
  static_assert(sizeof(words) == sizeof(T));
  memcpy(words, &value, sizeof(T));
#pragma unroll
  for (uint32_t& word : words) word = __shfl_sync(0xffffffffU, word, from);
  memcpy(&value, words, sizeof(T));
  return value;
}

/// Returns the largest value that a lane of this warp gives. All lanes must reach it.
__device__ __forceinline__ uint32_t warp_max(uint32_t value) {
#if __CUDA_ARCH__ >= 800
  return __reduce_max_sync(0xffffffffU, value);
#else
#pragma unroll
  for (int distance = 1; distance < 32; distance *= 2) {
    value = max(value, __shfl_xor_sync(0xffffffffU, value, distance));
  }
  return value;
#endif
}

/// Returns `(value & mask) | others` in one instruction. The compiler spends two on constants.
__device__ __forceinline__ uint32_t mask_and_set(uint32_t value, uint32_t mask, uint32_t others) {
  uint32_t result;
  // The truth table 0xea is (0xf0 & 0xcc) | 0xaa.
  asm("lop3.b32 %0, %1, %2, %3, 0xea;" : "=r"(result) : "r"(value), "r"(mask), "r"(others));
  return result;
}

// The functions below take addresses in global memory, aligned as T is.
template <class T>
__device__ __forceinline__ T load(const T* from) {
  return *from;
}
template <class T>
__device__ __forceinline__ void store(T* to, T value) {
  *to = value;
}
__device__ __forceinline__ void atomic_add(uint32_t* to, uint32_t value) { atomicAdd(to, value); }
__device__ __forceinline__ void atomic_add(uint64_t* to, uint64_t value) {
  atomicAdd(reinterpret_cast<unsigned long long*>(to), static_cast<unsigned long long>(value));
}
__device__ __forceinline__ void atomic_max(uint64_t* to, uint64_t value) {
  atomicMax(reinterpret_cast<unsigned long long*>(to), static_cast<unsigned long long>(value));
}

// The functions below take addresses in shared memory.
__device__ __forceinline__ void shared_add(uint32_t* to, uint32_t value) { atomicAdd(to, value); }
__device__ __forceinline__ void shared_or(uint32_t* to, uint32_t value) { atomicOr(to, value); }

/// Gives each lane its own float from each of four lines of 32, which lie `stride` floats apart and
/// are aligned to 16 bytes. All lanes of the warp must reach this with the same arguments.
__device__ __forceinline__ void read_four_lines(const float* first, int stride, float* to) {
  const unsigned lane = threadIdx.x % 32;
#if __CUDA_ARCH__ >= 750
  // A line is a matrix of eight rows of 16 bytes. Lane i names row i % 8 of matrix i / 8, and gets
  // word i % 4 of row i / 4 of each matrix.
  const auto row =
      static_cast<uint32_t>(__cvta_generic_to_shared(first + lane / 8 * stride + lane % 8 * 4));
  uint32_t words[4];
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(words[0]), "=r"(words[1]), "=r"(words[2]), "=r"(words[3])
               : "r"(row)
               : "memory");
  for (int line = 0; line < 4; ++line) to[line] = __uint_as_float(words[line]);
#else
  for (int line = 0; line < 4; ++line) to[line] = first[line * stride + lane];
#endif
}

template <class Kernel>
__global__ void __launch_bounds__(Kernel::kThreads, Kernel::kLeastBlocks)
    run(const __grid_constant__ Kernel kernel) {
  __shared__ typename Kernel::Shared shared;
  kernel(shared);
}

/// Returns this launch's own status, where cudaGetLastError might give one left by other code.
template <class Kernel>
cudaError_t start(Kernel kernel, int blocks, cudaStream_t stream) {
  void* arguments[] = {&kernel};
  return cudaLaunchKernel(run<Kernel>, dim3(blocks), dim3(Kernel::kThreads), arguments, 0, stream);
}

}  // namespace atomo::cuda

#define ATOMO_DEVICE __device__ __forceinline__
#define ATOMO_UNROLL _Pragma("unroll")
#define ATOMO_NO_UNROLL _Pragma("unroll 1")
