#include <algorithm>
#include <numeric>

#include "atomo/communicator.h"
#include "codec/cpu_engine.h"
#include "communicator/backend.h"
#include "core/hash.h"
#include "transport/mpi.h"

namespace atomo {
namespace {

// Returns 0 for the whole world, and for a communicator that reaches beyond it.
uint64_t default_seed(MPI_Comm comm, int size) {
  MPI_Group own = MPI_GROUP_NULL;
  MPI_Group world = MPI_GROUP_NULL;
  MPI_Comm_group(comm, &own);
  MPI_Comm_group(MPI_COMM_WORLD, &world);
  int world_size = 0;
  MPI_Group_size(world, &world_size);
  std::vector<int> ranks(size);
  std::vector<int> in_world(size);
  std::iota(ranks.begin(), ranks.end(), 0);
  MPI_Group_translate_ranks(own, size, ranks.data(), world, in_world.data());
  MPI_Group_free(&own);
  MPI_Group_free(&world);
  if (size == world_size || std::ranges::count(in_world, MPI_UNDEFINED) > 0) return 0;
  std::ranges::sort(in_world);
  return hash_bytes(std::as_bytes(std::span(in_world)));
}

detail::Backend connect(MPI_Comm comm, const CommunicatorOptions& options) {
  auto engine = std::make_shared<CpuEngine>();
  engine->set_threads(options.threads);
  detail::Backend backend;
  backend.engine = std::move(engine);
  backend.transport = make_mpi_transport(comm, options.timeout);
  backend.default_seed = default_seed(comm, backend.transport->size());
  backend.strands_memory = true;
  // At any lower level, the caller's own MPI calls could collide with our thread's.
  int level = MPI_THREAD_SINGLE;
  backend.may_use_thread = MPI_Query_thread(&level) == MPI_SUCCESS && level == MPI_THREAD_MULTIPLE;
  return backend;
}

}  // namespace

template <class MpiComm, class>
Communicator::Communicator(MpiComm comm, Method method, const CommunicatorOptions& options)
    : Communicator(connect(comm, options), std::move(method), options) {}

template Communicator::Communicator(MPI_Comm, Method, const CommunicatorOptions&);

}  // namespace atomo
