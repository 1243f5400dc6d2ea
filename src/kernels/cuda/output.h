// An output takes a thread's sums to the entries of a piece. A decoder that is a template over its
// output serves both Batch::decode and Batch::subtract.
//
// A *place* says which entries those are: some runs of neighbours, any of which may lie outside the
// piece. It has `holds(run, j)`, `read(entries, runs)` and `write(entries, runs)`.
#pragma once

#include "kernels/cuda/tile.h"

namespace atomo::cuda {

/// One access moves a run of neighbouring values (or two, for four doubles).
template <class T, int kWidth>
struct alignas(smaller<size_t>(kWidth * sizeof(T), 16)) Run {
  T part[kWidth];

  ATOMO_HD T& operator[](int j) { return part[j]; }
  ATOMO_HD const T& operator[](int j) const { return part[j]; }
};

/// Calls `body(i)` for each `i` below `kCount`, in a loop that is unrolled.
template <int kCount, class Body>
ATOMO_DEVICE void repeat(const Body& body) {
  ATOMO_UNROLL
  for (int i = 0; i < kCount; ++i) body(i);
}

/// Calls `body(run, j)` for each value of `kCount` runs.
template <int kCount, int kWidth, class Body>
ATOMO_DEVICE void for_each_value(const Body& body) {
  repeat<kCount>([&](int run) { repeat<kWidth>([&](int j) { body(run, j); }); });
}

/// Does what PayloadSum::open does, but compiles `body` only for the type `Entry`, unless that is
/// void.
template <class Entry, class Body>
ATOMO_DEVICE void open_as(const PayloadSum& summation, const Body& body) {
  summation.open([&]<class T>(T* entries, [[maybe_unused]] auto convert) {
    if constexpr (std::is_void_v<Entry> || std::is_same_v<T, Entry>) body(entries, convert);
  });
}

/// This overwrites pieces of the type `Entry`, or of any type if that is void.
template <class Entry = void>
struct Overwrite {
  template <class Place, int kCount, int kWidth>
  ATOMO_DEVICE void operator()(const PayloadSum& summation, const Place& place,
                               const Run<float, kWidth> (&sums)[kCount]) const {
    open_as<Entry>(summation, [&]<class T>(T* entries, auto convert) {
      Run<T, kWidth> values[kCount];
      for_each_value<kCount, kWidth>(
          [&](int run, int j) { values[run][j] = convert(sums[run][j]); });
      place.write(entries, values);
    });
  }
};

/// This subtracts from float32 pieces what Overwrite would store.
struct Subtract {
  uint64_t* overflow;  ///< This is set if a result is not finite.

  template <class Place, int kCount, int kWidth>
  ATOMO_DEVICE void operator()(const PayloadSum& summation, const Place& place,
                               const Run<float, kWidth> (&sums)[kCount]) const {
    open_as<float>(summation, [&](float* entries, auto convert) {
      Run<float, kWidth> values[kCount];
      place.read(entries, values);
      bool finite = true;
      for_each_value<kCount, kWidth>([&](int run, int j) {
        values[run][j] -= convert(sums[run][j]);
        finite &= magnitude_bits(values[run][j]) < kInfinityBits || !place.holds(run, j);
      });
      place.write(entries, values);
      if (!finite) atomic_max(overflow, 1);
    });
  }
};

}  // namespace atomo::cuda
