"""A clock that waits for the GPU, and a way for the ranks to agree on what it showed."""

import time
from collections.abc import Callable

import torch
import torch.distributed as dist


def seconds_of(call: Callable[[], object], device: torch.device) -> float:
    start = _now(device)
    call()
    return _now(device) - start


def _now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def largest(values: list[float], device: torch.device) -> list[float]:
    """Each value's maximum over the ranks. A decision that rests on it is the same on all."""
    tensor = torch.tensor(values, dtype=torch.float64, device=device)
    dist.all_reduce(tensor, dist.ReduceOp.MAX)
    return tensor.tolist()
