"""Compression for `FullyShardedDataParallel`, which cuts one flat buffer into equal shards.

Each shard then holds different layers, whereas a reduce-scatter by layers needs a part of every
layer in each. So the ranks average whole layers, and each keeps its shard of the result.
"""

import math
import weakref
from functools import partial
from typing import cast

import torch
import torch.distributed as dist
from torch import nn

from atomo._compat import flat_fsdp as fsdp
from atomo._core.memory_order import outermost_first
from atomo._core.rows import warn_if_rows_interleave
from atomo._core.settings import Settings, is_dense
from atomo._dist import accumulation
from atomo._fsdp.state import Groups, Layer, ShardedState
from atomo._loader import native


def attach(model: nn.Module, settings: Settings) -> ShardedState | None:
    """Put a hook on each of the model's units. Return None if it has no units."""
    if not (units := fsdp.units_of(model)):
        return None
    if any(unit.has_hook for unit in units):
        raise ValueError("the model already has a communication hook, and FSDP allows only one")
    groups = Groups.shared_by(unit.groups for unit in units)
    buffers = [_FlatBuffer(unit) for unit in units]
    layers = [layer for buffer in buffers for layer in buffer.layers]
    device = units[0].wrapper.compute_device
    kind, is_sharded = "FullyShardedDataParallel", any(unit.is_sharded for unit in units)
    state = ShardedState(
        model, settings, layers, groups, device, kind, scatters=False, is_sharded=is_sharded
    )
    group = groups.shards or groups.replicas
    is_lossy = not all(is_dense(settings.method_for(layer.names)) for layer in layers)
    any_whole = not all(unit.is_sharded for unit in units)
    sums = _RunningSums(group) if any_whole and group is not None and is_lossy else None
    for unit, buffer in zip(units, buffers, strict=True):
        if sums is None or unit.is_sharded:
            fsdp.set_hook(unit, buffer.average, state)
        else:
            fsdp.set_hook(unit, partial(sums.average_added, unit.flat, buffer), state)
        for parameter, layer in zip(unit.parameters, buffer.layers, strict=True):
            if layer.trained:
                method = settings.method_for(layer.names)
                warn_if_rows_interleave(
                    layer.names[0], parameter.shape, parameter.strides, method, reorders=False
                )
    return state


class _RunningSums:
    """Under NO_SHARD, the hook gets the sum of all micro-batches so far, as DDP's does."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self._group = group
        self._accumulation = native.Accumulation()
        accumulation.connect(self._accumulation, group)
        self._watched: set[int] = set()

    def average_added(
        self, flat: torch.Tensor, buffer: "_FlatBuffer", state: ShardedState, gradient: torch.Tensor
    ) -> None:
        """FSDP's hook."""
        if id(flat) not in self._watched:  # It may have been frozen until now.
            self._watched.add(id(flat))
            before_adding, weak = self._accumulation.before_adding, weakref.ref(flat)
            before_adding(flat)
            flat.register_hook(lambda _: before_adding(cast(torch.Tensor, weak())))
        if (baseline := self._accumulation.baseline_of(gradient, flat)) is None:
            buffer.average(state, gradient)
            return
        own, size = baseline.report(), self._group.size()
        reports = own.new_empty(size, len(own))
        dist.all_gather(list(reports), own, self._group)
        baseline.subtract(reports)
        buffer.average(state, gradient)
        baseline.add_back(size)


class _FlatBuffer:
    """Where one unit's layers lie in its flat gradient."""

    def __init__(self, unit: fsdp.Unit) -> None:
        self._flat = unit.flat
        rank, shards = (unit.wrapper.rank, unit.wrapper.world_size) if unit.is_sharded else (0, 1)
        size = math.ceil(unit.entries / shards)
        self._shard = slice(rank * size, (rank + 1) * size)
        self.layers: list[Layer] = []
        # Each pair has the start of a layer, and that of its rows which reach into this shard.
        self._starts: list[tuple[int, int]] = []
        trained = set(fsdp.trained_indices(unit.flat))
        for index, parameter in enumerate(unit.parameters):
            self._add_layer(parameter, index in trained)

    def _add_layer(self, parameter: fsdp.Parameter, trained: bool) -> None:
        # A channels_last weight keeps its memory order in the flat buffer.
        strides, start = parameter.strides, parameter.start
        order = range(len(parameter.shape)) if strides is None else outermost_first(strides)
        stored = [parameter.shape[dimension] for dimension in order] or [1]
        # Replicas exchange every row that reaches into this rank's shard.
        row = max(math.prod(stored[1:]), 1)
        first = min(max((self._shard.start - start) // row, 0), stored[0])
        last = min(max(-((start - self._shard.stop) // row), first), stored[0])
        self._starts.append((start, start + first * row))
        shapes = (stored, [last - first, *stored[1:]])
        dtype = self._flat.dtype
        self.layers.append(Layer(parameter.owners, parameter.shape, shapes, dtype, trained, order))

    def average(
        self, state: ShardedState, gradient: torch.Tensor, shard: torch.Tensor | None = None
    ) -> None:
        """FSDP's hook. Padding and frozen parameters hold zeros, and do not travel."""
        trained = fsdp.trained_indices(self._flat)
        for which, stage in enumerate((state, state.between_replicas)):
            layout = [(self.layers[index], self._starts[index][which]) for index in trained]
            stage._all_reduce(gradient, layout, mean=True)
        if shard is not None:
            shard.copy_(gradient[self._shard])
