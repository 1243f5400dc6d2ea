"""Compression for a model that `fully_shard` has sharded."""

import math
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from atomo._compat import fully_shard as fsdp
from atomo._compat.features import FULLY_SHARD
from atomo._core.settings import Settings
from atomo._fsdp.state import Groups, Layer, Layout, ShardedState, Stage


def attach(model: nn.Module, settings: Settings) -> ShardedState | None:
    """Replace the collectives of all the model's units. Return None if it has no units."""
    if not (units := fsdp.units_of(model)):
        return None
    groups = Groups.shared_by(unit.groups for unit in units)
    operations = ["reduce_scatter", "all_reduce"] if groups.replicas else ["reduce_scatter"]
    replaced = [(name, *fsdp.collective_of(unit, name)) for unit in units for name in operations]
    for name, present, _ in replaced:
        if not (module := type(present).__module__).startswith("torch."):
            raise ValueError(
                f"the model already has a custom {name.replace('_', '-')}, from {module}, and FSDP "
                "allows only one"
            )

    layers = {
        key: Layer(owners, sharded.shape, (shape, shape), sharded.dtype, sharded.requires_grad)
        for unit in units
        for key, (owners, sharded, shape) in unit.parameters.items()
    }
    device = units[0].device
    state = ShardedState(
        model, settings, [*layers.values()], groups, device, "fully_shard", scatters=True
    )
    for name, present, replace in replaced:
        if name == "reduce_scatter":
            replace(_ReduceScatter(state, layers, present))
        else:
            replace(_AllReduce(state.between_replicas, layers, present))
    return state


class _Collective:
    """Implements FSDP's `Comm`. Buffers are still allocated by the collective that it replaces."""

    def __init__(self, stage: Stage, layers: Mapping[object, Layer], replaced: Any) -> None:
        self._stage = stage
        self._layers = layers
        self.allocate = replaced.allocate

    def _layout(self, shard: torch.Tensor) -> Layout:
        layout, entries = [], 0
        for key in fsdp.parameters_in_flight():
            layout.append((self._layers[key], entries))
            entries += math.prod(self._layers[key].shapes[0])
        if entries != shard.numel():
            raise RuntimeError(
                f"Atomo can account for {entries} of the {shard.numel()} entries that fully_shard "
                f"reduces in torch {torch.__version__}; {FULLY_SHARD.remedy}"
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
        mean, factor = _mean_and_factor(op, group)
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
        mean, factor = _mean_and_factor(op, group)
        self._stage._all_reduce(tensor, self._layout(tensor), mean)
        if factor is not None:
            tensor.mul_(factor)


def _mean_and_factor(op: Any, group: dist.ProcessGroup) -> tuple[bool, Any]:
    """Whether `op` is a mean, and any further factor from `set_gradient_divide_factor`."""
    kind = getattr(op, "op", op).name
    if kind not in ("SUM", "AVG", "PREMUL_SUM"):
        raise ValueError(f"FSDP asks for ReduceOp.{kind}; only sums and means can be compressed")
    if kind == "PREMUL_SUM":  # A mean is taken first, because the unscaled sum could overflow.
        return True, fsdp.premultiplier_of(op) * group.size()
    return kind == "AVG", None
