"""PyTorch's PowerSGD hook, as the quality benchmark's peer."""

import re

import torch
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power_sgd
from torch.nn.parallel import DistributedDataParallel

from tasks import Task

NAME = "PowerSGD"
LEAST_RATIO = 30  # This is the ratio of `tight`'s payloads.
_LEAST_LAYER_RATIO = 2  # The hook sends a layer whole unless its factors save more than this.
_DENSE_PASSES = 2  # The hook cannot compress until DDP has rebuilt its buckets.


def is_named(method: str) -> bool:
    """Its name alone fits the rank to the model, and "PowerSGD hook, rank 4" gives the rank."""
    return re.fullmatch(rf"{NAME}( hook, rank [1-9]\d*)?", method) is not None


def entries_sent(model: nn.Module, rank: int) -> int:
    """How many entries the hook all-reduces in a step, with those that it leaves uncompressed."""
    total = 0
    for parameter in model.parameters():
        rows, whole = len(parameter), parameter.numel()
        factors = (rows + whole // rows) * min(rank, rows, whole // rows)
        total += factors if factors * _LEAST_LAYER_RATIO < whole else whole
    return total


def rank_for(method: str, model: nn.Module) -> int:
    """The rank in the name, or else the largest that reaches `LEAST_RATIO`, and at least 1."""
    if method != NAME:
        return int(method.split()[-1])
    dense = sum(parameter.numel() for parameter in model.parameters())
    rank = 1
    while entries_sent(model, rank + 1) * LEAST_RATIO <= dense:
        rank += 1
    return rank


def register(
    model: DistributedDataParallel, rank: int, seed: int, task: Task
) -> power_sgd.PowerSGDState:
    """Install the hook so that it compresses every step of training, as Atomo's does."""
    state = power_sgd.PowerSGDState(
        None,
        rank,
        start_powerSGD_iter=_DENSE_PASSES,
        min_compression_rate=_LEAST_LAYER_RATIO,
        use_error_feedback=True,
        warm_start=True,
        random_seed=seed,
    )
    model.register_comm_hook(state, power_sgd.powerSGD_hook)
    # The dense passes are discarded. As steps, they would be much of a short run's bytes.
    for _ in range(_DENSE_PASSES):
        task.loss(model, torch.tensor([0])).backward()
        model.zero_grad()
    return state
