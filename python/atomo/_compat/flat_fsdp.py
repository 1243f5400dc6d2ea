"""Private names of `FullyShardedDataParallel`. A unit is a wrapper that has a flat parameter."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import fsdp

from atomo._compat.features import FLAT_FSDP


class Parameter(NamedTuple):
    owners: list[tuple[nn.Module, str]]  # Tied weights have several modules and attributes.
    shape: torch.Size
    strides: Sequence[int] | None  # They are None if the parameter is stored contiguously.
    start: int  # The index of its first entry in the flat parameter.


class Unit(NamedTuple):
    wrapper: Any
    groups: tuple[dist.ProcessGroup, dist.ProcessGroup | None]  # Its shards', and its replicas'.
    flat: torch.Tensor
    entries: int  # This counts the padding between parameters, but not that of the last shard.
    is_sharded: bool
    has_hook: bool
    parameters: list[Parameter]


@FLAT_FSDP.guard
def units_of(model: nn.Module) -> list[Unit]:
    if not hasattr(fsdp, "FullyShardedDataParallel"):
        return []
    wrappers: list[Any] = fsdp.FullyShardedDataParallel.fsdp_modules(model)
    return [_describe(wrapper) for wrapper in wrappers if wrapper._handle]


def _describe(wrapper: Any) -> Unit:
    flat = wrapper._handle.flat_param
    *offsets, entries = itertools.accumulate(flat._numels_with_padding, initial=0)
    starts = [at for at, padding in zip(offsets, flat._is_padding_mask, strict=True) if not padding]
    parameters = []
    for index, (info, start) in enumerate(zip(flat._param_infos, starts, strict=True)):
        owners = [(info.module, info.param_name)]
        for tied in flat._shared_param_infos:
            if tied.prim_module is info.module and tied.prim_param_name == info.param_name:
                owners.append((tied.module, tied.param_name))
        strides = None if flat._contiguities[index] else flat._strides[index]
        parameters.append(Parameter(owners, flat._shapes[index], strides, start))
    groups = wrapper.process_group, getattr(wrapper, "_inter_node_pg", None)
    is_sharded, has_hook = wrapper._handle.uses_sharded_strategy, wrapper._comm_hook is not None
    return Unit(wrapper, groups, flat, entries, is_sharded, has_hook, parameters)


@FLAT_FSDP.guard
def trained_indices(flat: Any) -> list[int]:
    """The parts of a flat parameter that are trained. Only use_orig_params lets them differ."""
    parts = flat._params or [flat] * len(flat._param_infos)
    return [index for index, part in enumerate(parts) if part.requires_grad]


def set_hook(unit: Unit, hook: Callable[..., None], state: object) -> None:
    """Give one unit a communication hook.

    The public `register_comm_hook` gives all units the same hook, which cannot tell them apart. It
    also refuses hybrid sharding, where a hook has to do both stages.
    """
    unit.wrapper._comm_hook, unit.wrapper._comm_hook_state = hook, state
