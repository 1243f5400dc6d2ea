#include "atomo/communicator.h"
#include "codec/cpu_engine.h"
#include "communicator/backend.h"
#include "transport/mpi.h"

namespace atomo {
namespace {

detail::Backend connect(MPI_Comm comm, const CommunicatorOptions& options) {
  auto engine = std::make_shared<CpuEngine>();
  engine->set_threads(options.threads);
  detail::Backend backend;
  backend.engine = std::move(engine);
  backend.transport = make_mpi_transport(comm, options.timeout);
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
