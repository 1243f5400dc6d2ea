// Each block solves one small eigenproblem in shared memory.
#pragma once

#include "methods/spectral/cuda_kernels/job.h"

namespace atomo::cuda {

/// Runs Jacobi's method, with side / 2 disjoint rotations at a time. The basis is a product of
/// rotations, so it is orthonormal even if the sweeps run out.
template <int kSide, int kThreadCount>
struct Jacobi : KernelBase {
  static constexpr int kThreads = kThreadCount;
  static constexpr int kLeastBlocks = 1;
  static constexpr int kMostSide = kSide;
  static constexpr int kMostSweeps = 16;

  struct Rotation {
    int p;
    int q;
    float sine;
    float half_tangent;  // Adding a correction loses less than multiplying by a cosine near 1.
    float shift;         // This much moves from one diagonal entry to the other.

    ATOMO_DEVICE void apply(float& at_p, float& at_q) const {
      const float old = at_p;
      at_p = fmaf(-sine, fmaf(half_tangent, old, at_q), old);
      at_q = fmaf(sine, fmaf(-half_tangent, at_q, old), at_q);
    }
  };

  struct Shared {
    float matrix[kSide][kSide + 1];
    float vectors[kSide][kSide + 1];
    Rotation rotations[kSide / 2];
    Collector<uint32_t> collector;
  };

  Grid<SpectralJob> grid;

  ATOMO_DEVICE void operator()(Shared& shared) const {
    const SpectralJob& job = grid.jobs[own_task(grid).job];
    const Spectrum spectrum = job.spectrum;
    const int side = job.side();
    const int even = round_up(side, 2);  // A row of zeros is never rotated.
    for (int item = thread_index(); item < even * even; item += kThreads) {
      const int i = item / even;
      const int j = item % even;
      shared.matrix[i][j] = i < side && j < side ? load(spectrum.vectors + i * side + j) : 0;
      shared.vectors[i][j] = i == j ? 1 : 0;
    }
    barrier();
    float negligible = 0;
    for (int i = 0; i < side; ++i) negligible = larger(negligible, shared.matrix[i][i] * 0x1p-28F);

    for (int sweep = 0; sweep < kMostSweeps; ++sweep) {
      uint32_t rotated = 0;
      for (int round = 0; round < even - 1; ++round) {
        if (thread_index() < even / 2) {
          const Rotation rotation = choose(shared, even, round, negligible);
          shared.rotations[thread_index()] = rotation;
          rotated |= rotation.sine != 0 ? 1 : 0;
        }
        barrier();
        rotate(shared, even);
        barrier();
      }
      if (shared.collector.template reduce<kThreads>(rotated, Max()) == 0) break;
    }

    for (int item = thread_index(); item < side * side; item += kThreads) {
      store(spectrum.vectors + item, shared.vectors[item / side][item % side]);
    }
    const int own = thread_index();
    if (own < side) store(spectrum.values + own, shared.matrix[own][own]);
  }

  // The pairs are those of a round-robin tournament.
  ATOMO_DEVICE static Rotation choose(const Shared& shared, int even, int round, float negligible) {
    const int last = even - 1;
    const int p = (round + thread_index()) % last;
    const int q = thread_index() == 0 ? last : (round + last - thread_index()) % last;
    const float at_p = shared.matrix[p][p];
    const float at_q = shared.matrix[q][q];
    const float off = shared.matrix[p][q];
    if (fabsf(off) <= larger(negligible, 0x1p-22F * sqrtf(fabsf(at_p * at_q)))) {
      return {p, q, 0, 0, 0};
    }
    const float theta = (at_q - at_p) / (2 * off);
    const float tangent = copysignf(1, theta) / (fabsf(theta) + sqrtf(fmaf(theta, theta, 1)));
    const float cosine = 1 / sqrtf(fmaf(tangent, tangent, 1));
    const float sine = tangent * cosine;
    return {p, q, sine, sine / (1 + cosine), tangent * off};
  }

  // One thread owns the four entries where two pairs meet, and their mirror images.
  ATOMO_DEVICE static void rotate(Shared& shared, int even) {
    constexpr int kPairs = kSide / 2;
    const int pairs = even / 2;
    auto& matrix = shared.matrix;
    for (int item = thread_index(); item < pairs * kPairs; item += kThreads) {
      if (item % kPairs > item / kPairs) continue;
      const Rotation a = shared.rotations[item / kPairs];
      const Rotation b = shared.rotations[item % kPairs];
      if (a.sine == 0 && b.sine == 0) continue;
      if (a.p == b.p) {
        matrix[a.p][a.p] -= a.shift;
        matrix[a.q][a.q] += a.shift;
        matrix[a.p][a.q] = matrix[a.q][a.p] = 0;
        continue;
      }
      float pp = matrix[a.p][b.p];
      float pq = matrix[a.p][b.q];
      float qp = matrix[a.q][b.p];
      float qq = matrix[a.q][b.q];
      a.apply(pp, qp);
      a.apply(pq, qq);
      b.apply(pp, pq);
      b.apply(qp, qq);
      matrix[a.p][b.p] = matrix[b.p][a.p] = pp;
      matrix[a.p][b.q] = matrix[b.q][a.p] = pq;
      matrix[a.q][b.p] = matrix[b.p][a.q] = qp;
      matrix[a.q][b.q] = matrix[b.q][a.q] = qq;
    }
    const int entry = thread_index() % kSide;
    for (int pair = thread_index() / kSide; pair < pairs && entry < even;
         pair += kThreads / kSide) {
      const Rotation a = shared.rotations[pair];
      if (a.sine != 0) a.apply(shared.vectors[a.p][entry], shared.vectors[a.q][entry]);
    }
  }
};

using SmallJacobi = Jacobi<32, 128>;
using LargeJacobi = Jacobi<64, 512>;

}  // namespace atomo::cuda
