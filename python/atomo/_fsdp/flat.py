"""Compression for `FullyShardedDataParallel`, which cuts one flat buffer into equal shards.

Each shard then holds different layers, whereas a reduce-scatter by layers needs a part of every
layer in each. So the ranks average whole layers, and each keeps its shard of the result.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel

from atomo._core.settings import Settings
from atomo._fsdp.state import Layer, Ranks, ShardedState


def units_of(model: nn.Module) -> list[Any]:
    return [unit for unit in FullyShardedDataParallel.fsdp_modules(model) if unit._handle]


def attach(model: nn.Module, units: list[Any], settings: Settings) -> ShardedState:
    if any(unit._comm_hook is not None for unit in units):
        raise ValueError("the model already has a communication hook, and FSDP allows only one")
    ranks = Ranks.shared_by(
        [unit.process_group, getattr(unit, "_inter_node_pg", None)] for unit in units
    )
    buffers = [_FlatBuffer(unit) for unit in units]
    layers = [layer for buffer in buffers for layer in buffer.layers]
    device = units[0].compute_device
    state = ShardedState(model, settings, layers, ranks, device, "FullyShardedDataParallel")
    # register_comm_hook would give all units one hook, which could not tell them apart. It also
    # refuses hybrid sharding, where a hook has to do both stages.
    for unit, buffer in zip(units, buffers, strict=True):
        unit._comm_hook, unit._comm_hook_state = buffer.average, state
    return state


class _FlatBuffer:
    """Where one unit's layers lie in its flat gradient."""

    def __init__(self, unit: Any) -> None:
        self._flat = flat = unit._handle.flat_param
        sharded = unit._handle.uses_sharded_strategy
        sizes = flat._numels_with_padding
        shard = math.ceil(sum(sizes) / (unit.world_size if sharded else 1))
        self._own = range(unit.rank * shard, (unit.rank + 1) * shard) if sharded else range(shard)

        self.layers: list[Layer] = []
        self._starts: list[tuple[int, int]] = []  # Of each layer, and of its rows in this shard.
        start = 0
        for size, is_padding in zip(sizes, flat._is_padding_mask, strict=True):
            if not is_padding:
                self._add_layer(len(self.layers), start)
            start += size

    def _add_layer(self, index: int, start: int) -> None:
        flat = self._flat
        info, shape = flat._param_infos[index], flat._shapes[index]
        tied = [
            (other.module, other.param_name)
            for other in flat._shared_param_infos
            if other.prim_module is info.module and other.prim_param_name == info.param_name
        ]
        stored = _in_memory_order(shape, flat._strides[index], flat._contiguities[index])
        # Replicas exchange every row that reaches into this rank's shard.
        row = max(math.prod(stored[1:]), 1)
        first = min(max((self._own.start - start) // row, 0), stored[0])
        last = min(max(-((start - self._own.stop) // row), first), stored[0])
        self._starts.append((start, start + first * row))
        self.layers.append(
            Layer(
                owners=[(info.module, info.param_name), *tied],
                whole_shape=shape,
                shapes=(stored, [last - first, *stored[1:]]),
                dtype=flat.dtype,
                trained=self._is_trained(index),
            )
        )

    def _is_trained(self, index: int) -> bool:
        originals = self._flat._params  # Only with use_orig_params.
        return bool((originals[index] if originals else self._flat).requires_grad)

    def average(
        self, state: ShardedState, gradient: torch.Tensor, shard: torch.Tensor | None = None
    ) -> None:
        """FSDP's hook. Padding and frozen parameters hold zeros, and do not travel."""
        trained = [index for index in range(len(self.layers)) if self._is_trained(index)]
        for which, stage in enumerate((state, state.between_replicas)):
            layout = [(self.layers[index], self._starts[index][which]) for index in trained]
            stage._all_reduce(gradient, layout, mean=True)
        if shard is not None:
            shard.copy_(gradient[self._own.start : self._own.stop])


def _in_memory_order(shape: Sequence[int], strides: Sequence[int], contiguous: bool) -> list[int]:
    """A channels_last weight keeps its order of entries in the flat buffer."""
    order = list(range(len(shape)))
    if not contiguous:
        order.sort(key=lambda dimension: -strides[dimension])
    return [shape[dimension] for dimension in order] or [1]
