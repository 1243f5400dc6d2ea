#include "perf/sweep.h"

// The build names the collective.
int main(int argc, char** argv) {
  return atomo::perf::sweep(atomo::Collective::ATOMO_COLLECTIVE, argc, argv);
}
