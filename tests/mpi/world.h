#pragma once

#include <mpi.h>

#include <cstdint>
#include <functional>

namespace atomo::test {

/// Runs `body` on the world's first `count` ranks, with a communicator of those.
void on_first_ranks(int count, const std::function<void(MPI_Comm)>& body);

/// Calls of operator new so far, by any thread. MPI is written in C, and makes none.
int64_t count_allocations();

}  // namespace atomo::test
