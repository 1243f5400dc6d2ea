// One warp holds a rotation's block of 1,024 entries in its registers, as a 32 x 32 matrix. Write
// an entry's place in the block as 128 * group + 16 * row + 4 * word + byte. In *plane order*, lane
// 4 * group + word has it in register 8 * byte + row. A lane then owns one word of each plane, and
// bit r of that word belongs to its register r. In *transposed order*, lanes and registers change
// places. Each order has five of the ten stages of butterflies within a lane.
//
// All lanes of a warp call these functions together.
#pragma once

#include "kernels/cuda/output.h"
#include "kernels/cuda/random.h"
#include "methods/hadamard/cuda_kernels/butterflies.h"
#include "methods/hadamard/layout.h"

namespace atomo::cuda {

inline constexpr int kGroupRows = HadamardLayout::kGroup / HadamardLayout::kRow;
inline constexpr int kPlaneWords = HadamardLayout::kRow / sizeof(uint32_t);

using LaneValues = float[kLanes];

/// Calls `body(r)` for each of a lane's registers.
template <class Body>
ATOMO_DEVICE void for_each_register(const Body& body) {
  repeat<kLanes>(body);
}

ATOMO_DEVICE int own_group() { return static_cast<int>(lane_index() / unsigned{kPlaneWords}); }
ATOMO_DEVICE int own_word() { return static_cast<int>(lane_index() % unsigned{kPlaneWords}); }

/// Returns the register that holds a byte of a row, in plane order.
ATOMO_DEVICE int register_of(int row, int byte) { return byte * kGroupRows + row; }

/// This is a lane's place in a whole block, in plane order: a run of four entries in each row of
/// its group. The piece must be aligned to such runs.
class BlockPlace {
 public:
  ATOMO_DEVICE explicit BlockPlace(int block)
      : first_(block * HadamardLayout::kBlock + own_group() * HadamardLayout::kGroup +
               own_word() * 4) {}

  ATOMO_DEVICE static bool holds(int /*row*/, int /*byte*/) { return true; }

  template <class T>
  ATOMO_DEVICE void read(const T* entries, Run<T, 4> (&runs)[kGroupRows]) const {
    repeat<kGroupRows>([&](int row) {
      runs[row] = load(reinterpret_cast<const Run<T, 4>*>(start(entries, row)));
    });
  }
  template <class T>
  ATOMO_DEVICE void write(T* entries, const Run<T, 4> (&runs)[kGroupRows]) const {
    repeat<kGroupRows>(
        [&](int row) { store(reinterpret_cast<Run<T, 4>*>(start(entries, row)), runs[row]); });
  }

 private:
  template <class T>
  ATOMO_DEVICE T* start(T* entries, int row) const {
    return entries + first_ + row * HadamardLayout::kRow;
  }

  int first_;
};

/// Returns the bits whose index has none of `distance`, which is a power of two up to 16.
ATOMO_HD constexpr uint32_t lower_bits_of_pairs(int distance) {
  return ~0U / ((1U << distance) + 1);
}

/// Takes a bit for each register from one order to the other, by three shears. The first turns each
/// lane's word by the lane's index, the second moves each bit b up by b lanes, and the third is as
/// the first. They give the transpose if the lanes start in reverse.
ATOMO_DEVICE uint32_t transposed_bits(uint32_t word) {
  const int lane = lane_index();
  const auto turned = [lane](uint32_t bits) { return bits >> (lane & 31) | bits << (-lane & 31); };
  word = turned(shuffle(word, -lane));
  ATOMO_UNROLL
  for (int distance = 1; distance < kLanes; distance *= 2) {
    word = blend_bits(lower_bits_of_pairs(distance), word, shuffle(word, lane - distance));
  }
  return turned(word);
}

/// This is one warp's shared memory, through which it rotates a block.
class WarpRotation {
 public:
  /// These are a lane's random signs for each round, in plane order.
  struct Signs {
    uint32_t of_round[2];
  };

  /// A rotation must come between two draws, since it waits for the lanes that still read.
  ATOMO_DEVICE Signs draw_signs(const PieceHeader& header, int block) {
    const auto group = static_cast<uint32_t>(block * kGroups + own_group());
    signs_[own_word()][own_group()] = four_words(HadamardLayout::signs(header, own_word()), group);
    warp_barrier();
    const auto own = [&](int round) { return signs_[round][own_group()][own_word()]; };
    return {{own(0), own(1)}};
  }

  /// Rotates a block in plane order. An encoder may take the butterflies in any order, so its
  /// second round starts in the order in which the first ends.
  template <int kRounds>
  ATOMO_DEVICE void rotate(const Signs& signs, LaneValues& values) {
    flip_all(signs.of_round[0], values);
    transform(values);
    if constexpr (kRounds == 2) {
      flip_all(transposed_bits(signs.of_round[1]), values);
      transform(values);
    } else {
      transpose(values);
    }
  }

  /// Applies the transpose of `rotate` to a block in transposed order, and leaves it in plane
  /// order.
  template <int kRounds>
  ATOMO_DEVICE void unrotate(const Signs& signs, LaneValues& values) {
    ATOMO_UNROLL
    for (int round = kRounds - 1; round >= 0; --round) {
      transform(values);
      flip_all(signs.of_round[round], values);
      if (round > 0) transpose(values);
    }
  }

 private:
  static constexpr int kGroups = HadamardLayout::kBlock / HadamardLayout::kGroup;
  // With one spare quad, the eight lanes that write together reach all the banks.
  static constexpr int kQuadsInLine = kLanes / 4 + 1;

  ATOMO_DEVICE static void flip_all(uint32_t signs, LaneValues& values) {
    for_each_register([&](int r) { values[r] = flip(values[r], signs, r); });
  }

  // Takes the Walsh-Hadamard transform, and changes the order. From transposed order, the
  // butterflies go by the distances that cpu::RotationKernels fixes for a decoder.
  ATOMO_DEVICE void transform(LaneValues& values) {
    mix<16, 8, 4, 2, 1>(values);
    transpose(values);
    mix<16, 8, 1, 2, 4>(values);
  }

  ATOMO_DEVICE void transpose(LaneValues& values) {
    ATOMO_UNROLL
    for (int r = 0; r < kLanes; r += 4) {
      lines_[lane_index()][r / 4] = {{values[r], values[r + 1], values[r + 2], values[r + 3]}};
    }
    warp_barrier();
    ATOMO_UNROLL
    for (int r = 0; r < kLanes; r += 4) {
      read_four_lines(reinterpret_cast<const float*>(lines_[r]), 4 * kQuadsInLine, values + r);
    }
    warp_barrier();
  }

  Quad<float> lines_[kLanes][kQuadsInLine];
  // The lanes draw for four rounds, since it would cost more to keep half of them idle. The
  // spare quads spread their writes over the banks.
  Quad<uint32_t> signs_[kPlaneWords][kGroups + 2];
};

}  // namespace atomo::cuda
