#pragma once

#include <mpi.h>

/// The last message between two ranks of a communicator. None of these calls waits for a peer.
namespace atomo::farewells {

inline constexpr int kTag = 1;

/// Tells every other rank of `comm` that this one has left.
void send(MPI_Comm comm) noexcept;

/// Frees `comm`. MPI keeps it until every other rank's farewell has arrived and `collect` has seen
/// that, so none of its messages can reach a later communicator.
void await_and_free(MPI_Comm& comm) noexcept;

/// Lets MPI reuse the freed communicators whose farewells have all arrived.
void collect() noexcept;

}  // namespace atomo::farewells
