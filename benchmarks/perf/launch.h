// What a process can learn about its job from the variables that its launcher has set.
#pragma once

#include <optional>
#include <string>

namespace atomo::perf {

enum class Launcher { kNone, kMpi, kTorchrun, kSrun };

struct Launch {
  Launcher launcher = Launcher::kNone;
  /// Under MPI these two are only what the variables suggest, and MPI_Init decides.
  int rank = 0;
  int size = 1;
  std::optional<int> local_rank;

  bool single_host = false;  ///< Whether the launcher says that all ranks are on this host.
  std::string host;          ///< Rank 0 runs here.
  int port = 0;              ///< Rank 0 listens here, unless `--port` says otherwise.
  std::string job;           ///< This tells the job's processes from those of other jobs.
};

/// Throws InvalidArgument if the variables are incomplete, or are mpirun's in a build without MPI.
Launch read_launch(bool has_mpi);

const char* launcher_name(Launcher launcher);

}  // namespace atomo::perf
