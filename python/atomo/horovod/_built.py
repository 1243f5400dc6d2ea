"""Which libraries move the tensors. MPI may start the ranks, but never carries their data."""

import torch
import torch.distributed as dist

from atomo._loader import native


def gloo_built(verbose: bool = False) -> bool:
    """Whether the installed torch has Gloo."""
    return dist.is_gloo_available()


def gloo_enabled() -> bool:
    """Whether CPU tensors travel over Gloo, as they do wherever torch has it."""
    return gloo_built()


def cuda_built(verbose: bool = False) -> bool:
    """Whether Atomo's GPU path is available."""
    return native.built_with_cuda()


def nccl_built(verbose: bool = False) -> int:
    """NCCL's version code, such as 22105 for 2.21.5, or 0 if CUDA tensors cannot use NCCL."""
    if not (cuda_built() and dist.is_nccl_available()):
        return 0
    major, minor, patch = torch.cuda.nccl.version()[:3]
    return int(10000 * major + 100 * minor + patch)


def mpi_built(verbose: bool = False) -> bool:
    """Always False: tensors travel only over Gloo and NCCL."""
    return False


mpi_enabled = mpi_threads_supported = ccl_built = ddl_built = rocm_built = mpi_built
_never = mpi_built  # Pickles from Atomo 0.1.0 use this name.
