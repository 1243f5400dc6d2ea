#include "perf/launch.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <functional>

#include "perf/environment.h"

namespace atomo::perf {
namespace {

bool is_set(const char* name) { return !variable(name).empty(); }

int required_variable(const char* name, const char* because, int least, int most = INT_MAX) {
  const std::optional<int> value = integer_variable(name, least, most);
  if (!value) refuse(because, " is set and ", name, " is not; a job of several ranks needs both");
  return *value;
}

// A list such as "gpu[03-05,09],login1" begins with gpu03.
std::string first_host(std::string_view list) {
  std::string host;
  bool in_brackets = false;
  bool past_first_number = false;
  for (const char letter : list) {
    if (letter == '[' || letter == ']') {
      in_brackets = letter == '[';
      past_first_number = false;
    } else if (letter == ',' && !in_brackets) {
      break;
    } else if (in_brackets && (letter == ',' || letter == '-')) {
      past_first_number = true;
    } else if (!past_first_number) {
      host += letter;
    }
  }
  return host;
}

// torchrun's own store listens on MASTER_PORT, so rank 0 takes its neighbour.
int port_beside(int master_port) { return master_port == 65535 ? 65534 : master_port + 1; }

Launch read_torchrun() {
  Launch launch;
  launch.launcher = Launcher::kTorchrun;
  launch.size = required_variable("WORLD_SIZE", "RANK", 1);
  launch.rank = required_variable("RANK", "WORLD_SIZE", 0, launch.size - 1);
  launch.local_rank = integer_variable("LOCAL_RANK", 0);
  if (launch.size == 1) return launch;
  launch.single_host = integer_variable("LOCAL_WORLD_SIZE", 1) == launch.size;
  launch.host = variable("MASTER_ADDR");
  if (launch.host.empty() && !launch.single_host) {
    refuse("WORLD_SIZE is ", launch.size, " and MASTER_ADDR is not set; it names rank 0's host");
  }
  launch.port = port_beside(required_variable("MASTER_PORT", "WORLD_SIZE", 1, 65535));
  launch.job = concat(variable("TORCHELASTIC_RUN_ID"), ":", launch.port);
  return launch;
}

// A batch script has SLURM_PROCID and SLURM_NTASKS too, although it runs only once.
int slurm_tasks() {
  if (const std::optional<int> tasks = integer_variable("SLURM_STEP_NUM_TASKS", 1)) return *tasks;
  const std::optional<int> rank = integer_variable("SLURM_PROCID", 0);
  if (!rank || (rank == 0 && variable("ENVIRONMENT") == "BATCH")) return 1;
  return required_variable("SLURM_NTASKS", "SLURM_PROCID", 1);
}

Launch read_srun() {
  Launch launch;
  launch.launcher = Launcher::kSrun;
  launch.size = slurm_tasks();
  launch.rank = required_variable("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", 0, launch.size - 1);
  launch.local_rank = integer_variable("SLURM_LOCALID", 0);
  launch.single_host = integer_variable("SLURM_STEP_NUM_NODES", 1) == 1;
  launch.host =
      is_set("MASTER_ADDR") ? variable("MASTER_ADDR") : first_host(variable("SLURM_STEP_NODELIST"));
  if (launch.host.empty() && !launch.single_host) {
    refuse("Slurm has started ", launch.size, " tasks, and neither SLURM_STEP_NODELIST nor ",
           "MASTER_ADDR is set; one of them names rank 0's host");
  }
  launch.job = variable("SLURM_JOB_ID") + "." + variable("SLURM_STEP_ID");
  // Jobs that share a host need different ports, below those that Linux gives to connections.
  const std::optional<int> master_port = integer_variable("MASTER_PORT", 1, 65535);
  launch.port = master_port ? port_beside(*master_port)
                            : 20000 + static_cast<int>(std::hash<std::string>()(launch.job) % 8000);
  return launch;
}

// `srun --pty` makes its first task lead a session on a terminal. An interactive shell there gives
// each command a process group of its own, which neither the task nor a script's commands have.
bool typed_in_interactive_step() {
  if (!is_set("SLURM_PTY_PORT") || getpgrp() == getsid(0)) return false;
  const int terminal = open("/dev/tty", O_RDONLY | O_CLOEXEC);
  if (terminal >= 0) close(terminal);
  return terminal >= 0;  // The tasks of a later srun inherit the variable, but have no terminal.
}

// Returns 0 if the launcher does not say, and a lower bound under `mpiexec -pmi-port`.
int mpi_processes() {
  for (const char* name : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"}) {
    if (const std::optional<int> size = integer_variable(name, 1)) return *size;
  }
  if (const std::optional<int> rank = integer_variable("PMI_ID", 0, INT_MAX - 1)) {
    return std::max(*rank + 1, integer_variable("MPI_LOCALNRANKS", 1).value_or(1));
  }
  return integer_variable("SLURM_STEP_NUM_TASKS", 1).value_or(0);
}

}  // namespace

// Launchers nest, as in `srun torchrun` or mpirun in a batch job, and the innermost one counts.
Launch read_launch(bool has_mpi) {
  if (is_set("TORCHELASTIC_RUN_ID")) return read_torchrun();
  const bool under_mpirun =
      is_set("OMPI_COMM_WORLD_SIZE") || is_set("MV2_COMM_WORLD_SIZE") || is_set("MPI_LOCALNRANKS");
  // srun sets these too, where it has been asked to serve MPI or does so by default.
  const bool offers_mpi = under_mpirun || is_set("PMIX_RANK") || is_set("PMI_RANK");
  const bool typed = !under_mpirun && typed_in_interactive_step();
  Launch launch;
  if (!has_mpi || !offers_mpi || typed) {
    if (integer_variable("WORLD_SIZE", 1) > 1 && is_set("RANK")) return read_torchrun();
    if (typed) {
      if (slurm_tasks() > 1) {
        std::fputs(
            "This runs as one rank, since an interactive shell has started it. To use all of "
            "Slurm's tasks, start it with srun.\n",
            stderr);
      }
      return launch;
    }
    if (!under_mpirun && slurm_tasks() > 1) return read_srun();
    if (offers_mpi && mpi_processes() != 1) {
      refuse("an MPI launcher has started this program, which was built without MPI; start it ",
             "with torchrun --no-python or srun, or build it with ATOMO_MPI=ON");
    }
    // These are half of torchrun's variables, and the error names the missing one.
    if (integer_variable("WORLD_SIZE", 1) > 1 || integer_variable("RANK", 0) > 0) {
      return read_torchrun();
    }
    if (!has_mpi) return launch;
  }
  // MPI knows more launchers than this file does, and makes one rank where it finds none.
  launch.launcher = Launcher::kMpi;
  launch.size = mpi_processes();
  return launch;
}

const char* launcher_name(Launcher launcher) {
  constexpr std::array kNames = {"none", "mpi", "torchrun", "srun"};
  return kNames.at(static_cast<size_t>(launcher));
}

}  // namespace atomo::perf
