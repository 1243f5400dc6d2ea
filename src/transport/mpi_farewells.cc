#include "transport/mpi_farewells.h"

#include <mutex>
#include <new>
#include <vector>

namespace atomo::farewells {
namespace {

// A receive that is under way must not be left to MPI with MPI_Request_free. It may hold the last
// reference to its communicator, and Open MPI then destroys that in the middle of matching the
// message, and reads on in the freed memory. So the process keeps each until it has finished.
struct Awaited {
  std::mutex mutex;
  std::vector<MPI_Request> receives;
};

// This is never destroyed, because a communicator may be a static object too.
Awaited& awaited() {
  static auto* const all = new Awaited;
  return *all;
}

template <class Action>
void for_each_peer(MPI_Comm comm, Action action) {
  int rank = 0;
  int size = 0;
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &size);
  for (int peer = 0; peer < size; ++peer) {
    if (peer != rank) action(peer);
  }
}

}  // namespace

// A farewell is empty, so MPI can finish it with no memory of ours.
void send(MPI_Comm comm) noexcept {
  for_each_peer(comm, [&](int peer) {
    MPI_Request request = MPI_REQUEST_NULL;
    if (MPI_Isend(nullptr, 0, MPI_BYTE, peer, kTag, comm, &request) == MPI_SUCCESS) {
      MPI_Request_free(&request);
    }
  });
}

void await_and_free(MPI_Comm& comm) noexcept {
  try {
    const std::lock_guard lock(awaited().mutex);
    for_each_peer(comm, [&](int peer) {
      MPI_Request& receive = awaited().receives.emplace_back(MPI_REQUEST_NULL);
      MPI_Irecv(nullptr, 0, MPI_BYTE, peer, kTag, comm, &receive);
    });
  } catch (const std::bad_alloc&) {
    return;  // A communicator that is never freed has no successor.
  }
  MPI_Comm_free(&comm);
}

void collect() noexcept {
  const std::lock_guard lock(awaited().mutex);
  for (MPI_Request& receive : awaited().receives) {
    int done = 0;
    MPI_Test(&receive, &done, MPI_STATUS_IGNORE);
  }
  std::erase(awaited().receives, MPI_REQUEST_NULL);
}

}  // namespace atomo::farewells
