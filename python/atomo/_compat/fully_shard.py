"""Private names of `fully_shard`. A unit is the set of parameters that it reduces in one call."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import fsdp

from atomo._compat.features import FULLY_SHARD, HYBRID_SHARD


class Parameter(NamedTuple):
    owners: list[tuple[nn.Module, str]]  # Tied weights have several modules and attributes.
    sharded: torch.Tensor  # This is a DTensor, so it has the whole parameter's shape.
    padded_shape: torch.Size  # Every rank's shard has this shape in the buffer of gradients.


class Unit(NamedTuple):
    module: Any
    param_group: Any
    groups: tuple[dist.ProcessGroup | None, dist.ProcessGroup | None]  # Its shards', its replicas'.
    device: torch.device
    parameters: dict[object, Parameter]  # The keys are those that `parameters_in_flight` returns.


@FULLY_SHARD.guard
def units_of(model: nn.Module) -> list[Unit]:
    modules = [m for m in model.modules() if isinstance(m, getattr(fsdp, "FSDPModule", ()))]
    # Modules that were sharded as a list share their units.
    found = {group: module for module in modules for group in _param_groups(module)}
    return [
        Unit(
            module,
            group,
            (
                getattr(group.mesh_info, "shard_process_group", None),
                getattr(group.mesh_info, "replicate_process_group", None),
            ),
            group.device,
            {parameter: _describe(parameter) for parameter in group.fsdp_params},
        )
        for group, module in found.items()
    ]


def _param_groups(module: Any) -> list[Any]:
    state = module._get_fsdp_state()
    if hasattr(state, "_fsdp_param_groups"):
        return list(state._fsdp_param_groups)
    return [] if state._fsdp_param_group is None else [state._fsdp_param_group]


def _describe(parameter: Any) -> Parameter:
    info = parameter._module_info
    tied = zip(info.shared_modules, info.shared_param_names, strict=True)
    owners = [(info.module, info.param_name), *tied]
    return Parameter(owners, parameter.sharded_param, parameter.padded_sharded_param_size)


def collective_of(unit: Unit, operation: str) -> tuple[Any, Callable[[Any], None]]:
    """The unit's present "reduce_scatter" or "all_reduce", and the function that replaces it."""
    feature = FULLY_SHARD if operation == "reduce_scatter" else HYBRID_SHARD
    setter, slot = f"set_custom_{operation}", f"_{operation}_comm"
    for owner, name in ((unit.module, setter), (unit.param_group, slot)):
        if not hasattr(owner, name):
            raise feature.error(name)
    present = getattr(unit.param_group, slot)
    if len(_param_groups(unit.module)) == 1:
        return present, getattr(unit.module, setter)
    # The public setter refuses a module whose parameters lie on several meshes.
    return present, lambda collective: setattr(unit.param_group, slot, collective)


def parameters_in_flight() -> list[object]:
    """Inside a custom collective, the parameters whose gradients it was given, in their order.

    FSDP packs only those that have a gradient, and does not tell the collective which they are. So
    they are read from the arguments of its caller.
    """
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code.co_name != "foreach_reduce":
        frame = frame.f_back
    if frame is None or (parameters := frame.f_locals.get("fsdp_params")) is None:
        raise FULLY_SHARD.error("foreach_reduce(fsdp_params)")
    return list(parameters)


def premultiplier_of(op: Any) -> Any:
    """The factor of a PREMUL_SUM, which is a number or a tensor."""
    return op.__getstate__()[1]
