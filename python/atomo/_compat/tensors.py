"""Private names of tensors, of containers of tensors, and of GradScaler."""

from collections.abc import Callable
from typing import Any

import torch

from atomo._compat.features import HOROVOD, SCALER, TREES

HANDLES_SCALING = "_step_supports_amp_scaling"
"""The attribute that `GradScaler.step` reads from an optimizer before it looks for overflow."""


@SCALER.guard
def scale_tensor(scaler: torch.amp.GradScaler, device: torch.device) -> torch.Tensor | None:
    """The tensor of an enabled scaler's scale, which it changes in place and never replaces."""
    if scaler._scale is None:
        scaler._lazy_init_scale_growth_tracker(device)
    return scaler._scale


def version_of(tensor: torch.Tensor) -> int:
    """A counter that rises when the tensor, or a view of it, is changed in place."""
    try:  # This runs for every gradient, and `guard` would triple its cost.
        return tensor._version
    except AttributeError as error:
        raise HOROVOD.error("Tensor._version") from error


@HOROVOD.guard
def copy_each(targets: list[torch.Tensor], sources: list[torch.Tensor]) -> None:
    """Copy each source to its target in one call. On the CPU the copies are made in order."""
    if targets:
        torch._foreach_copy_(targets, sources)


@HOROVOD.guard
def sparse_parts(tensor: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The indices and values of a COO tensor, uncopied. The public methods need it coalesced."""
    return tensor._indices(), tensor._values()


@TREES.guard
def _pytree() -> tuple[Any, Any]:
    from torch.utils._pytree import tree_leaves, tree_map_only

    return tree_leaves, tree_map_only


def leaves_of(tree: Any) -> list[Any]:
    """The items of nested lists, tuples and dicts, and of classes registered with torch."""
    return list(_pytree()[0](tree))


def map_leaves(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    """A copy of nested containers, with `function` applied to each item of type `kind`."""
    return _pytree()[1](kind, function, tree)
