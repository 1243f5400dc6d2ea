#pragma once

#include <mpi.h>

#include <chrono>
#include <memory>

#include "transport/transport.h"

namespace atomo {

/// Moves host memory over a duplicate of `comm`, all of whose ranks call this together. It calls
/// MPI only from the thread that calls it, so any thread level serves.
///
/// MPI cannot take back a message that is under way. The memory of an operation that was abandoned
/// must therefore stay allocated.
std::unique_ptr<Transport> make_mpi_transport(
    MPI_Comm comm, std::chrono::milliseconds timeout = std::chrono::minutes(30));

}  // namespace atomo
