#pragma once

#include "kernels/cuda/output.h"

namespace atomo::cuda {

ATOMO_HD constexpr uint32_t low_bits(int count) {
  return static_cast<uint32_t>((uint64_t{1} << count) - 1);
}

/// These are a patch's entries, in registers.
template <int kHeight, int kWidth>
struct PatchValues {
  Run<float, kWidth> rows[kHeight];

  ATOMO_DEVICE void add(float weight, const PatchValues& other) {
    for_each_value<kHeight, kWidth>([&](int i, int j) { rows[i][j] += weight * other.rows[i][j]; });
  }
};

/// A patch is the place of one thread in a row-major matrix: `kWidth` neighbouring columns of
/// `kHeight` rows, which are `kStep` apart. At an edge of the matrix it holds only some of them.
template <int kHeight, int kWidth, int kStep = 1>
struct Patch {
  static_assert(kHeight * kWidth <= 32);
  static constexpr uint32_t kAll = low_bits(kHeight * kWidth);

  int top;
  int left;  ///< This is a multiple of kWidth.
  int matrix_columns;
  uint32_t held;  ///< This has a bit for each entry, row after row, which is set if it is held.

  /// Returns the bits of the first `count` rows. Any count is valid.
  ATOMO_DEVICE static uint32_t first_rows(int count) {
    return low_bits(smaller(larger(count, 0), kHeight) * kWidth);
  }
  /// Returns the patch that holds all that it covers of a matrix.
  ATOMO_DEVICE static Patch within(int rows, int columns, int top, int left) {
    static_assert(kStep == 1);
    const uint32_t of_a_row = low_bits(smaller(larger(columns - left, 0), kWidth));
    return {top, left, columns, first_rows(rows - top) & (kAll / low_bits(kWidth) * of_a_row)};
  }

  template <class Body>
  ATOMO_DEVICE static void for_each(const Body& body) {
    for_each_value<kHeight, kWidth>(body);
  }

  ATOMO_DEVICE int row(int i) const { return top + i * kStep; }
  ATOMO_DEVICE bool holds(int i, int j) const { return (held >> (i * kWidth + j) & 1) != 0; }

  /// Entries that the patch does not hold read as zero.
  template <class T>
  ATOMO_DEVICE void read(const T* entries, Run<T, kWidth> (&runs)[kHeight]) const {
    if (moves_in_runs(entries)) {
      return repeat<kHeight>([&](int i) {
        runs[i] = load(reinterpret_cast<const Run<T, kWidth>*>(start(entries, i)));
      });
    }
    for_each([&](int i, int j) { runs[i][j] = holds(i, j) ? load(start(entries, i) + j) : T{}; });
  }

  template <class T>
  ATOMO_DEVICE void write(T* entries, const Run<T, kWidth> (&runs)[kHeight]) const {
    if (moves_in_runs(entries)) {
      return repeat<kHeight>(
          [&](int i) { store(reinterpret_cast<Run<T, kWidth>*>(start(entries, i)), runs[i]); });
    }
    for_each([&](int i, int j) {
      if (holds(i, j)) store(start(entries, i) + j, runs[i][j]);
    });
  }

 private:
  template <class T>
  ATOMO_DEVICE T* start(T* entries, int i) const {
    return entries + (row(i) * matrix_columns + left);
  }
  template <class T>
  ATOMO_DEVICE bool moves_in_runs(const T* entries) const {
    return held == kAll && matrix_columns % kWidth == 0 &&
           reinterpret_cast<uintptr_t>(entries) % alignof(Run<T, kWidth>) == 0;
  }
};

}  // namespace atomo::cuda
