"""alltoall: each rank sends some rows of its tensor to every other."""

import operator
from collections.abc import Sequence
from typing import Any, overload

import torch

from atomo.horovod._allreduce import gradient_name
from atomo.horovod._handles import CPU, Handle, check_dense, check_rows, describe, snapshot
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._runtime import coordinator, submit, wait
from atomo.horovod._transport import Transport

Splits = torch.Tensor | Sequence[int]


@overload
def alltoall(
    tensor: torch.Tensor, splits: None = ..., name: str | None = ..., process_set: ProcessSet = ...
) -> torch.Tensor: ...
@overload
def alltoall(
    tensor: torch.Tensor, splits: Splits, name: str | None = ..., process_set: ProcessSet = ...
) -> tuple[torch.Tensor, torch.Tensor]: ...
def alltoall(
    tensor: torch.Tensor,
    splits: Splits | None = None,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Any:
    """Send the next `splits[r]` rows to each rank r, and return the rows that arrive, end to end.

    With `splits`, also return how many came from each rank. Without, all ranks get equal parts.
    It is differentiable.
    """
    rows, received_splits = _Alltoall.apply(check_dense(tensor), splits, name, process_set)
    return rows if splits is None else (rows, received_splits)


def alltoall_async(
    tensor: torch.Tensor,
    splits: Splits | None = None,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start an `alltoall`. `synchronize` returns the rows, and how many came from each rank."""
    own = check_rows(snapshot(tensor), "alltoall")
    sent = _check_splits(splits, len(own), len(coordinator(process_set).ranks))
    splits_device = splits.device if isinstance(splits, torch.Tensor) else CPU

    def action(transport: Transport, all_sent: list[Any]) -> tuple[torch.Tensor, torch.Tensor]:
        received = [counts[transport.rank] for counts in all_sent]
        rows = transport.all_to_all_rows(own[: sum(sent)], sent, received)
        return rows, torch.tensor(received, dtype=torch.int32, device=splits_device)

    signature = {"operation": "alltoall", "rows": [describe(own.dtype, own.shape[1:])]}
    return submit(Handle(name, signature, action, own.device, metadata=sent), process_set)


def _check_splits(splits: Splits | None, rows: int, size: int) -> list[int]:
    if splits is None:
        if rows % size:
            raise ValueError(f"{rows} rows do not divide evenly among {size} ranks; pass splits=")
        return [rows // size] * size
    given = splits.tolist() if isinstance(splits, torch.Tensor) else splits
    try:
        counts = [operator.index(count) for count in given]
    except TypeError:
        counts = []
    if len(counts) != size or min(counts) < 0 or sum(counts) > rows:
        raise ValueError(
            f"splits must hold a whole number of rows for each of the {size} ranks, and add up to "
            f"at most the tensor's {rows}; it is {given!r}"
        )
    return counts


class _Alltoall(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        tensor: torch.Tensor,
        splits: Splits | None,
        name: str | None,
        process_set: ProcessSet,
    ) -> Any:
        rows, received_splits = wait(alltoall_async(tensor, splits, name, process_set))
        ctx.operation_name, ctx.process_set, ctx.rows = name, process_set, len(tensor)
        ctx.received_splits = received_splits.clone()
        return rows, received_splits

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        name = gradient_name(ctx.operation_name)
        returned, _ = alltoall(gradients[0], ctx.received_splits, name, ctx.process_set)
        if unsent := ctx.rows - len(returned):
            returned = torch.cat([returned, returned.new_zeros(unsent, *returned.shape[1:])])
        return returned, None, None, None
