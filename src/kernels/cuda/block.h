// A block's threads call these together. Every order of arithmetic is fixed, so a seed repeats.
#pragma once

#include "kernels/cuda/intrinsics.h"
#include "kernels/cuda/job.h"

namespace atomo::cuda {

inline constexpr int kLanes = 32;
inline constexpr int kBlockThreads = 256;
inline constexpr int kMostWarps = 32;

/// Every kernel derives from this, and may hide its defaults.
struct KernelBase {
  static constexpr int kThreads = kBlockThreads;  ///< A block has whole warps.
  /// This many blocks must fit on one multiprocessor, which limits the registers: 3 allows 80.
  static constexpr int kLeastBlocks = 3;
  struct Shared {};  ///< This trivial type is the block's shared memory.
};

/// A quad is four neighbouring values, which one access moves (or two, for doubles).
template <class T>
struct alignas(sizeof(T) < 4 ? 4 * sizeof(T) : 16) Quad {
  T part[4];

  ATOMO_HD T& operator[](int i) { return part[i]; }
  ATOMO_HD const T& operator[](int i) const { return part[i]; }
};

// std::min and std::max take references, which device code cannot bind to a constant.
template <class T>
ATOMO_HD constexpr T smaller(T a, T b) {
  return b < a ? b : a;
}
template <class T>
ATOMO_HD constexpr T larger(T a, T b) {
  return a < b ? b : a;
}

struct Add {
  template <class T>
  ATOMO_DEVICE T operator()(T a, T b) const {
    return a + b;
  }
};
struct Max {
  template <class T>
  ATOMO_DEVICE T operator()(T a, T b) const {
    return larger(a, b);
  }
};

ATOMO_DEVICE int lane_index() { return thread_index() % kLanes; }
ATOMO_DEVICE int warp_index() { return thread_index() / kLanes; }

template <class Job>
ATOMO_DEVICE Task own_task(const Grid<Job>& grid) {
  return load(grid.tasks + block_index());
}

template <class T, class Op>
ATOMO_DEVICE T warp_reduce(T value, Op op) {
  ATOMO_UNROLL
  for (int distance = 1; distance < kLanes; distance *= 2) {
    value = op(value, shuffle(value, lane_index() ^ distance));
  }
  return value;
}

/// Reductions and scans share this memory. Each starts with a barrier, so one may follow another.
template <class T>
struct Collector {
  T of_warp[kMostWarps];

  /// Every thread gets the result of the reduction.
  template <int kThreads = kBlockThreads, class Op>
  ATOMO_DEVICE T reduce(T value, Op op) {
    publish(warp_reduce(value, op));
    T result = of_warp[0];
    for (int warp = 1; warp < kThreads / kLanes; ++warp) result = op(result, of_warp[warp]);
    return result;
  }

  /// Returns the sum over the threads before this one, or the result of another operation that
  /// starts from zero.
  template <class Op = Add>
  ATOMO_DEVICE T sum_before(T value, T& total, Op op = {}) {
    ATOMO_UNROLL
    for (int distance = 1; distance < kLanes; distance *= 2) {
      const T other = shuffle(value, larger(lane_index() - distance, 0));
      if (lane_index() >= distance) value = op(value, other);
    }
    T before = shuffle(value, larger(lane_index() - 1, 0));
    if (lane_index() == 0) before = 0;
    publish(value);
    total = 0;
    for (int warp = 0; warp < kBlockThreads / kLanes; ++warp) {
      if (warp == warp_index()) before = op(before, total);
      total = op(total, of_warp[warp]);
    }
    return before;
  }

 private:
  ATOMO_DEVICE void publish(T value) {
    barrier();
    if (lane_index() == kLanes - 1) of_warp[warp_index()] = value;
    barrier();
  }
};

/// Returns how many of `count` rising keys, `stride` apart, lie below `key`.
template <class Key>
ATOMO_DEVICE int count_below(const Key* keys, int stride, int count, uint32_t key) {
  int low = 0;
  while (low < count) {
    const int middle = (low + count) / 2;
    if (load(keys + middle * stride) < key) {
      low = middle + 1;
    } else {
      count = middle;
    }
  }
  return low;
}

/// Zeroes words `begin` to `end`, with the help of all the blocks on a task's job.
ATOMO_DEVICE void zero_words(uint32_t* words, int64_t begin, int64_t end, const Task& task) {
  const int64_t stride = int64_t{task.count} * kBlockThreads;
  const int64_t own = int64_t{task.index} * kBlockThreads + thread_index();
  for (int64_t i = begin + own; i < end; i += stride) store(words + i, 0U);
}

}  // namespace atomo::cuda
