// A panel is a part of a View in shared memory, with each vector's entries side by side.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// A window is a range of a View's vectors, and a range of their entries.
struct Window {
  int first;
  int count;
  int first_entry;
  int entries;
};

/// One access of shared memory moves these two neighbouring entries.
struct alignas(8) EntryPair {
  float first;
  float second;
};

/// Shared memory past a vector's entries may hold anything.
struct Panel {
  static constexpr int kQuadsAThread = 9;
  static constexpr int kFloats = 4 * kQuadsAThread * kBlockThreads;
  /// A kernel may read this far past the last vector.
  static constexpr int kSpareFloats = 12;

  alignas(16) float entries[kFloats + kSpareFloats];

  /// Vectors lie an odd number of pairs apart, which spreads them over the banks. The paper's fold
  /// of an odd filter has such a depth already, so its panel is a plain copy.
  ATOMO_HD static constexpr int stride(int depth) {
    return 2 * (ceil_div(smaller(depth, kMaxBasis), 2) | 1);
  }
  ATOMO_HD static constexpr int height(int depth) {
    return kFloats / stride(depth) / kLanes * kLanes;
  }

  ATOMO_DEVICE const EntryPair* pairs() const {
    return reinterpret_cast<const EntryPair*>(entries);
  }

  /// Copies a window that starts at an even vector, and returns the magnitude bits of the largest
  /// entry that this thread moved.
  ATOMO_DEVICE uint32_t fill(const EntryReader& reader, const View& view, const Window& window) {
    const bool is_plain_copy =
        view.vectors_are_rows && window.entries == view.depth && stride(view.depth) == view.depth;
    return is_plain_copy ? copy(reader, window.first * view.depth, window.count * view.depth)
                         : gather(reader, view, window);
  }

 private:
  ATOMO_DEVICE uint32_t copy(const EntryReader& reader, int first, int count) {
    const auto quad = [](int k) { return k * kBlockThreads + thread_index(); };
    uint32_t largest = 0;
    read_quads<kQuadsAThread>(
        reader, count % 4 == 0,
        [&](int k) -> QuadPlace {
          return {static_cast<uint32_t>(first + 4 * quad(k)), count - 4 * quad(k)};
        },
        [&](int k, const Quad<float>& values) {
          reinterpret_cast<Quad<float>*>(entries)[quad(k)] = values;
          largest = largest_magnitude(largest, values);
        });
    return largest;
  }

  // Neighbouring threads read neighbouring addresses.
  ATOMO_DEVICE uint32_t gather(const EntryReader& reader, const View& view, const Window& window) {
    constexpr int kThreads = kBlockThreads;
    constexpr int kInFlight = 8;
    // In memory the window is `rows` runs of `width` entries.
    const bool plain = view.vectors_are_rows;
    const int rows = plain ? window.count : window.entries;
    const int width = plain ? window.entries : window.count;
    const int pitch = plain ? view.depth : view.length;
    const int corner = plain ? window.first * pitch + window.first_entry
                             : window.first_entry * pitch + window.first;
    const int apart = stride(view.depth);
    const int row_step = kThreads / width;
    const int column_step = kThreads % width;
    uint32_t largest = 0;
    reader.open([&](const auto* from, auto convert) {
      int row = thread_index() / width;
      int column = thread_index() % width;
      while (row < rows) {
        std::remove_cvref_t<decltype(*from)> raw[kInFlight] = {};
        int places[kInFlight];
        ATOMO_UNROLL
        for (int i = 0; i < kInFlight; ++i) {
          places[i] = row >= rows ? -1 : plain ? row * apart + column : column * apart + row;
          if (row < rows) raw[i] = load(from + (corner + row * pitch + column));
          row += row_step;
          column += column_step;
          if (column >= width) {
            column -= width;
            ++row;
          }
        }
        ATOMO_UNROLL
        for (int i = 0; i < kInFlight; ++i) {
          const float value = convert(raw[i]);
          largest = larger(largest, magnitude_bits(value));
          if (places[i] >= 0) entries[places[i]] = value;
        }
      }
    });
    return largest;
  }
};

static_assert(Panel::height(kMaxBasis) > 0);

}  // namespace atomo::cuda
