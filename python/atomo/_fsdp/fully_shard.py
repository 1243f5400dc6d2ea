"""Compression for a model that `fully_shard` has sharded."""

import sys
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FSDPModule

from atomo._core.settings import Settings
from atomo._fsdp.state import Layer, Layout, Ranks, ShardedState, Stage

_USE_BACKEND = 'init_process_group("atomo") compresses such a model without atomo.register'


def units_of(model: nn.Module) -> list[Any]:
    """FSDP's groups of parameters, each of which it reduces in one call."""
    units: list[Any] = []
    for module in model.modules():
        if isinstance(module, FSDPModule):
            state: Any = module._get_fsdp_state()
            several = hasattr(state, "_fsdp_param_groups")
            units += state._fsdp_param_groups if several else [state._fsdp_param_group]
    return [unit for unit in dict.fromkeys(units) if unit is not None]


def attach(model: nn.Module, units: list[Any], settings: Settings) -> ShardedState:
    ranks = Ranks.shared_by(
        [getattr(unit.mesh_info, f"{role}_process_group", None) for role in ("shard", "replicate")]
        for unit in units
    )
    slots = ["_reduce_scatter_comm", *(["_all_reduce_comm"] if ranks.replicas else [])]
    for unit in units:
        for slot in slots:
            _require_free(unit, slot)

    layers = {own: _layer_of(own) for unit in units for own in unit.fsdp_params}
    state = ShardedState(model, settings, [*layers.values()], ranks, units[0].device, "fully_shard")
    for unit in units:
        unit._reduce_scatter_comm = _ReduceScatter(state, layers, unit._reduce_scatter_comm)
        if ranks.replicas:
            unit._all_reduce_comm = _AllReduce(
                state.between_replicas, layers, unit._all_reduce_comm
            )
    return state


def _require_free(unit: Any, slot: str) -> None:
    operation = slot.removesuffix("_comm").strip("_").replace("_", "-")
    if not hasattr(unit, slot):
        raise ValueError(
            f"in torch {torch.__version__}, fully_shard cannot be given another {operation}; "
            f"{_USE_BACKEND}"
        )
    present = type(getattr(unit, slot))
    if not present.__module__.startswith("torch."):
        raise ValueError(
            f"the model already has a custom {operation}, from {present.__module__}, and FSDP "
            "allows only one"
        )


def _layer_of(parameter: Any) -> Layer:
    info, sharded = parameter._module_info, parameter.sharded_param
    shard = parameter.padded_sharded_param_size
    return Layer(
        owners=[
            (info.module, info.param_name),
            *zip(info.shared_modules, info.shared_param_names, strict=True),
        ],
        whole_shape=sharded.shape,
        shapes=(shard, shard),
        dtype=sharded.dtype,
        trained=sharded.requires_grad,
    )


class _Collective:
    """As FSDP's `Comm`. Buffers still come from the one that it replaces."""

    def __init__(self, stage: Stage, layers: Mapping[Any, Layer], replaced: Any) -> None:
        self._stage = stage
        self._layers = layers
        self.allocate = replaced.allocate

    def _layout(self, shard: torch.Tensor) -> Layout:
        """FSDP packs only the parameters that have a gradient, and names them to no one.

        So they are read from the arguments of the function that calls this collective.
        """
        frame: Any = sys._getframe()
        while frame is not None and frame.f_code.co_name != "foreach_reduce":
            frame = frame.f_back
        layout, entries = [], 0
        for parameter in frame.f_locals.get("fsdp_params", []) if frame is not None else []:
            layout.append((self._layers[parameter], entries))
            entries += parameter.padded_sharded_param_size.numel()
        if entries != shard.numel():
            raise RuntimeError(
                f"Atomo can account for {entries} of the {shard.numel()} entries that fully_shard "
                f"reduces in torch {torch.__version__}; {_USE_BACKEND}"
            )
        return layout


class _ReduceScatter(_Collective):
    def __call__(
        self,
        output_tensor: torch.Tensor,
        input_tensor: torch.Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        mean, factor = _meaning_of(op, group)
        if self._stage.is_used:
            self._stage._reduce_scatter(
                output_tensor, input_tensor, self._layout(output_tensor), mean
            )
        else:
            output_tensor.copy_(input_tensor)
        if factor is not None:
            output_tensor.mul_(factor)


class _AllReduce(_Collective):
    def __call__(
        self, tensor: torch.Tensor, group: dist.ProcessGroup, op: Any, async_op: bool = False
    ) -> None:
        mean, factor = _meaning_of(op, group)
        self._stage._all_reduce(tensor, self._layout(tensor), mean)
        if factor is not None:
            tensor.mul_(factor)


def _meaning_of(op: Any, group: dist.ProcessGroup) -> tuple[bool, Any]:
    """Whether it is a mean, and the factor that `set_gradient_divide_factor` has put on that."""
    kind = getattr(op, "op", op).name
    if kind not in ("SUM", "AVG", "PREMUL_SUM"):
        raise ValueError(f"FSDP asks for ReduceOp.{kind}; only sums and means can be compressed")
    if kind == "PREMUL_SUM":  # The bare sum could overflow before its factor came.
        return True, op.__getstate__()[1] * group.size()
    return kind == "AVG", None
