"""What a launcher's variables say of this rank, and of where the ranks meet."""

import contextlib
import hashlib
import os
import signal
import socket
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from torch.distributed import FileStore, Store

from atomo._loader.cache import private_folder


@dataclass(frozen=True)
class Launch:
    rank: int = 0
    size: int = 1
    local_rank: int | None = None
    local_size: int | None = None
    job: str | None = None
    """An id that is unique to the job on its host. None unless all ranks are on one host."""


@dataclass(frozen=True)
class _Process:
    id: int
    name: str
    start_time: str
    has_terminal: bool
    ignored_signals: int
    """Bit 0 stands for signal 1."""


# Each launcher has variables for the rank, the size, the local rank and the local size.
_TORCH = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")
_OPEN_MPI = tuple(f"OMPI_COMM_WORLD_{x}" for x in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE"))
_HYDRA = ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS")
# `mpiexec -pmi-port` keeps the size for MPI_Init to ask for, so the user must give it.
_HYDRA_PORT = ("PMI_ID", "WORLD_SIZE", *_HYDRA[2:])
# Only srun sets the step's count. A batch script has SLURM_NTASKS too, but is one process.
_SLURM = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID", "")

# A process that an MPI launcher has started alone has these values, or lacks the variables.
_MPI_ALONE = {"MPI_LOCALNRANKS": "1", "PMI_ID": "0", "PMI_RANK": "0", "PMIX_RANK": "0"}

_OPEN_MPI_JOB = ("PMIX_NAMESPACE", "PMIX_SERVER_TMPDIR", "OMPI_MCA_orte_precondition_transports")
_SLURM_JOB = ("SLURM_CLUSTER_NAME", "SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID")
_HYDRA_PROXIES = ("hydra_pmi_proxy", "pmi_proxy")


def read_launch(env: Mapping[str, str]) -> Launch | None:
    """None if no launcher has set a rank and a size.

    Launchers nest, and their variables are inherited, so the innermost is tried first.
    """
    order: list[tuple[str, ...]] = [_TORCH] if "TORCHELASTIC_RUN_ID" in env else []
    order.append(_OPEN_MPI)
    # Under -pmi-port the size is the user's, and so is the rank if they have set one.
    order += [_HYDRA, _TORCH, _HYDRA_PORT] if "MPI_LOCALNRANKS" in env else [_TORCH]
    # What Slurm has set is about the shell or about mpiexec's proxy, if either stands in between.
    if "MPI_LOCALNRANKS" not in env and not _typed_in_interactive_step(env):
        order += [_SLURM, _HYDRA]
    names = next((names for names in order if names[0] in env and names[1] in env), None)
    if names is None:
        return None
    rank, size = _number(env, names[0]), _number(env, names[1])
    if rank >= size:
        raise ValueError(f"{names[0]} is {rank}; it must be below {names[1]}, which is {size}")
    local_rank, local_size = (_number(env, name) if name in env else None for name in names[2:])

    job = None
    if names is _OPEN_MPI and local_size == size:
        job = " ".join(env[name] for name in _OPEN_MPI_JOB if name in env) or _launcher_process()
    elif names in (_HYDRA, _HYDRA_PORT) and local_size == size:
        job = _launcher_process()
    elif names is _SLURM and env.get("SLURM_STEP_NUM_NODES") == "1":
        job = " ".join(env.get(name, "") for name in _SLURM_JOB)
    return Launch(rank, size, local_rank, local_size, job)


def _typed_in_interactive_step(env: Mapping[str, str]) -> bool:
    """Whether a shell under `srun --pty` started this process, so that no other task runs it.

    The tasks of a later srun inherit the variable, but descend from Slurm's daemon.
    """
    return "SLURM_PTY_PORT" in env and any(map(_is_shell_of_step, _ancestors()))


def _is_shell_of_step(process: _Process) -> bool:
    """A shell with job control has a terminal and ignores Ctrl-Z, which a script does not."""
    if not process.has_terminal or not process.ignored_signals >> (signal.SIGTSTP - 1) & 1:
        return False
    try:
        return b"\0SLURM_PTY_PORT=" in b"\0" + Path(f"/proc/{process.id}/environ").read_bytes()
    except OSError:
        return False


def check_alone(env: Mapping[str, str]) -> None:
    """Make sure that a process with no known launcher is not one rank of a larger job."""
    for name, alone in _MPI_ALONE.items():
        if env.get(name, alone) != alone:
            raise ValueError(
                f"{name} is {env[name]}, so an MPI launcher has started several ranks, but it does "
                "not say how many. MPICH: leave out -pmi-port, or add -genv WORLD_SIZE N; "
                "any other: set RANK and WORLD_SIZE on every rank"
            )
    if (tasks := env.get("SLURM_STEP_NUM_TASKS", "1")) != "1" and _typed_in_interactive_step(env):
        warnings.warn(
            "this process is a job of one rank, since an interactive shell has started it; to use "
            f"Slurm's {tasks} tasks, start it with srun",
            stacklevel=4,
        )


def _number(env: Mapping[str, str], name: str) -> int:
    if not env[name].strip().isdecimal():
        raise ValueError(f"{name} is {env[name]!r}; it must be a whole number")
    return int(env[name])


def _launcher_process() -> str:
    """Identify the job by the ancestor that started the host's ranks, since MPICH gives no id."""
    ancestors = list(_ancestors())
    if not ancestors:
        return f"process {os.getppid()}"
    launcher = next((own for own in ancestors if own.name in _HYDRA_PROXIES), ancestors[0])
    return f"process {launcher.id} since {launcher.start_time}"  # Process ids are reused.


def _ancestors() -> Iterator[_Process]:
    """The parent, its parent and so on, as far as /proc shows them."""
    process = os.getppid()
    with contextlib.suppress(OSError):
        while process > 0:
            line = Path(f"/proc/{process}/stat").read_text(errors="replace")
            head, _, tail = line.rpartition(")")
            name, fields = head.partition("(")[2], tail.split()
            yield _Process(process, name, fields[19], fields[4] != "0", int(fields[30]))
            process = int(fields[1])


def store_on_one_host(launch: Launch) -> Store:
    """The store of a launch that has a `job`. It deletes its file once all ranks have freed it."""
    name = hashlib.sha256(f"{socket.gethostname()} {launch.job}".encode()).hexdigest()[:32]
    try:
        folder = private_folder()  # Ranks unpickle what their peers send.
    except PermissionError as error:
        raise RuntimeError(f"the ranks have no place to meet: {error}") from error
    # The last rank to leave deletes the file only if it has seen this many leave. Two that leave
    # together may each miss the other, so the true size would sometimes keep the file for good.
    return FileStore(str(folder / name), 1)


def master_of(launch: Launch, caller: str) -> tuple[str, int]:
    """The host and the port of the store at which the ranks of any other launch meet."""
    if not (os.environ.get("MASTER_ADDR") and os.environ.get("MASTER_PORT")):
        raise ValueError(
            f"the {launch.size} ranks may be on several hosts, so {caller} needs two variables "
            "on every rank: MASTER_ADDR, the host of rank 0, and MASTER_PORT, a free port there. "
            "Open MPI: mpirun -x MASTER_ADDR=HOST -x MASTER_PORT=29500 ...; "
            "MPICH: mpiexec -genv MASTER_ADDR HOST -genv MASTER_PORT 29500 ...; "
            "Slurm: export both before srun"
        )
    if not 0 < (port := _number(os.environ, "MASTER_PORT")) < 2**16:
        raise ValueError(f"MASTER_PORT is {port}; it must be from 1 to 65535")
    return os.environ["MASTER_ADDR"], port
