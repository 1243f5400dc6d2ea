#include "perf/sweep.h"

// The build names the collective, and says which libraries it links.
int main(int argc, char** argv) {
  using namespace atomo;
  perf::Build build;
  if constexpr (ATOMO_PERF_MPI) build.join_over_mpi = perf::join_over_mpi;
  if constexpr (ATOMO_PERF_NCCL) build.make_cuda_device = perf::make_cuda_device;
  return perf::sweep(Collective::ATOMO_COLLECTIVE, build, argc, argv);
}
