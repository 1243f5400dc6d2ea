"""The state of a sharded model, whichever of PyTorch's two FSDPs shards it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn

from atomo._compat.modules import class_name, is_split_beyond, unwrapped_path
from atomo._core.checkpoint import Loaded
from atomo._core.hosts import host_report
from atomo._core.lines import Subject
from atomo._core.memory_order import MemoryOrder
from atomo._core.parameters import role_in
from atomo._core.seeds import derive_seed
from atomo._core.settings import Settings
from atomo._core.state import State
from atomo._core.stats import Source
from atomo._dist.groups import backend_for, default_seed, gather_across, ranks_of, rendezvous_in
from atomo._loader import native


@dataclasses.dataclass(eq=False)
class Layer:
    """One parameter."""

    owners: list[tuple[nn.Module, str]]  # Tied weights have several modules and attributes.
    whole_shape: Sequence[int]
    shapes: tuple[Sequence[int], Sequence[int]]
    """The shape that is compressed among shards, and the one that is compressed among replicas."""
    dtype: torch.dtype  # FSDP may choose another dtype when it reduces the gradient.
    trained: bool
    dimensions: Sequence[int] = ()
    """If the shapes are in memory order, the parameter's dimensions in that order."""
    names: list[str] = dataclasses.field(default_factory=list)


Layout = Sequence[tuple[Layer, int]]
"""Layers, each with the index of its first entry in a buffer."""


class Groups(NamedTuple):
    """The process groups that a unit of the model is spread over. A group of one rank is None."""

    shards: dist.ProcessGroup | None
    replicas: dist.ProcessGroup | None

    @classmethod
    def shared_by(cls, units: Iterable[Sequence[dist.ProcessGroup | None]]) -> "Groups":
        """The groups of all units. Raises ValueError unless they have the same ranks."""
        found = {}
        for groups in units:
            own = [group if group is not None and group.size() > 1 else None for group in groups]
            found[str([[] if group is None else ranks_of(group) for group in own])] = cls(*own)
        if len(found) > 1:
            raise ValueError(
                "atomo.register needs all parts of a model to have the same ranks for shards and "
                f'for replicas, and these have {" and ".join(found)}; the "atomo" backend can '
                "compress such a model"
            )
        return next(iter(found.values()))

    def size(self) -> int:
        return math.prod(group.size() for group in self if group is not None)


class Stage(State):
    """The exchange among one group of ranks: index 0 is a model's shards, and 1 its replicas."""

    def __init__(
        self,
        settings: Settings,
        groups: Groups,
        index: int,
        device: torch.device,
        scatters: bool = False,
        is_sharded: bool = False,
    ) -> None:
        group, across = groups[index], groups[1 - index]
        self._index = index
        self._rank_across = 0 if across is None else across.rank()
        self._declared: dict[Layer, tuple[int, torch.dtype]] = {}
        # Ranks may differ in which parameters have a gradient, so they compare layouts at every
        # call. On a GPU that would block the host, so there they compare only new layouts.
        self._native = native.Collectives(0, device.type == "cpu", True, compare_names=True)
        super().__init__(self._native.session, settings, dist.get_rank(), dist.get_world_size())
        self._set_default_seed(0)
        # On a GPU, FSDP makes a side stream wait, and when the backward pass does is not seen here.
        self._session.set_awaited(device.type == "cpu")
        self.is_used = group is not None
        self.is_exact = False
        self._source = Source(
            self._session,
            ranks=1 if group is None else group.size(),
            dense_laps=1 if is_sharded else 2,  # FSDP itself would reduce-scatter among shards.
            own_laps=1 if scatters else 2,
        )

    def _sources(self) -> list[Source]:
        return [self._source]

    def _own_seed(self, seed: int) -> int:
        """A seed for this stage and group alone, so that the two stages are independent."""
        return derive_seed(super()._own_seed(seed), self._index, self._rank_across)

    def _declare(self, layer: Layer) -> None:
        method = self._settings.method_for(layer.names)
        like = torch.empty(tuple(layer.shapes[self._index]), dtype=layer.dtype, device="meta")
        role, warmup_steps = role_in(layer.owners[0][0]), self._settings.warmup_steps
        number = self._native.declare(layer.names[0], like, role, method, warmup_steps)
        self._declared[layer] = (number, layer.dtype)
        self._whole_shapes[layer.names[0]] = list(layer.whole_shape)
        if layer.dimensions:
            self._memory_orders[number] = MemoryOrder(layer.dimensions, like.shape, True)

    def _slots(self, layout: Layout, buffer: torch.Tensor) -> list[tuple[int, int]]:
        slots = []
        for layer, first in layout:
            if layer not in self._declared:  # The layer was frozen when the model was registered.
                self._declare(layer)
            number, dtype = self._declared[layer]
            if dtype != buffer.dtype:
                self._native.retype(number, buffer)
                self._declared[layer] = (number, buffer.dtype)
            slots.append((number, first * buffer.element_size()))
        return slots

    # FSDP ignores the work that a collective returns, so both collectives wait for their result.
    # On a GPU that blocks the stream, and not the host.

    def _all_reduce(self, buffer: torch.Tensor, layout: Layout, mean: bool) -> None:
        if self.is_used:
            self._native.all_reduce_bucket(buffer, self._slots(layout, buffer), mean).wait()

    def _reduce_scatter(
        self, output: torch.Tensor, whole: torch.Tensor, layout: Layout, mean: bool
    ) -> None:
        self._native.reduce_scatter_bucket(output, whole, self._slots(layout, output), mean).wait()


class ShardedState(Stage):
    """What `register` returns for a sharded model. Its statistics add up both stages."""

    def __init__(
        self,
        model: nn.Module,
        settings: Settings,
        layers: Sequence[Layer],
        groups: Groups,
        device: torch.device,
        kind: str,
        scatters: bool,
        is_sharded: bool = True,
    ) -> None:
        """Unless it `scatters`, the first stage all-reduces whole layers.

        Under NO_SHARD the model is not sharded, and that stage's ranks all hold every weight.
        """
        native.require_supported_device(device)
        super().__init__(settings, groups, 0, device, scatters, is_sharded)
        self.between_replicas = Stage(settings, groups, 1, device)
        """The second stage of hybrid sharding, for its own statistics."""
        self.between_replicas._whole_shapes = self._whole_shapes
        shards, replicas = (1 if group is None else group.size() for group in groups)
        self._sharding = f"{kind}, {shards} shards, {replicas} replicas"

        ordered = _named_in_order(model, layers)
        trained = [layer for layer in ordered if layer.trained]
        settings.require_matches([name for layer in trained for name in layer.names])
        # FSDP does not compare the ranks' models, and an all-gather may abort if they differ.
        described = [f"a parameter of {layer.dtype} {list(layer.whole_shape)}" for layer in ordered]
        hosts, self.is_exact, self.between_replicas.is_exact = _place_stages(groups)
        # Under hybrid sharding, each group is a part of the world even if the model spans it all.
        stands_alone = groups.size() < dist.get_world_size() and not is_split_beyond(
            model, groups.size()
        )
        sources = []
        for stage, group in zip((self, self.between_replicas), groups, strict=True):
            if stage.is_exact:
                stage._session.send_exact()
            for layer in reversed(trained):
                stage._declare(layer)
            if group is not None:
                rendezvous_in(group, described)
                if stands_alone:
                    stage._set_default_seed(default_seed(group))
                stage._connect(backend_for(group, device), device)
                sources.append(stage._source)

        exact = ["the weights that FSDP gathers"] if groups.shards and is_sharded else []
        if self.is_exact or self.between_replicas.is_exact:
            exact.append(f"the sums among {'shards' if self.is_exact else 'replicas'} on a host")
        subject = Subject(class_name(model), groups.size(), hosts, also_exact=exact)
        is_first = all(group is None or group.rank() == 0 for group in groups)
        self._start_report(subject, model, is_first, sources)

    def _sources(self) -> list[Source]:
        return [self._source, self.between_replicas._source]

    def choice(self) -> dict[str, str] | None:
        """Under hybrid sharding, the replicas' choice, unless they share a host."""
        second = self.between_replicas
        return second.choice() if second.is_used and not second.is_exact else super().choice()

    def state_dict(self) -> dict[str, Any]:
        # Every model writes the same keys, as torch.distributed.checkpoint needs to load another's.
        second = self.between_replicas.state_dict()
        return {**super().state_dict(), "sharding": self._sharding, "between_replicas": second}

    def _load(self, saved: object, allow_method_change: bool) -> None:
        parts: list[Any] = list(saved) if isinstance(saved, list | tuple) else [saved]
        first = self._read(parts, allow_method_change)  # Nothing changes unless both stages fit.
        seconds = [part.get("between_replicas", part) for part in parts]  # DDP saves one stage.
        second = self.between_replicas._read(seconds, allow_method_change)
        if any(part.get("sharding") != self._sharding for part in parts):
            first, second = (_without_residuals(own, self._sharding) for own in (first, second))
        (first if first.loss else second).warn_of_loss()
        self._restore(first)
        self.between_replicas._restore(second)

    def __repr__(self) -> str:
        return f"ShardedState({self.method!r}, {self._sharding})"


def _place_stages(groups: Groups) -> tuple[int, bool, bool]:
    """Count the hosts of a hybrid mesh. If it has several, say which stages stay on this one."""
    if groups.shards is None or groups.replicas is None:
        return 1, False, False
    # Every rank sees the whole mesh, so that all raise if any has another list of hosts.
    mesh = gather_across([groups.shards, groups.replicas], host_report())
    if (hosts := native.count_hosts(mesh)) == 1:
        return 1, False, False
    width = groups.shards.size()
    own_row = mesh[groups.replicas.rank() * width :][:width]
    own_column = mesh[groups.shards.rank() :: width]
    return hosts, native.count_hosts(own_row) == 1, native.count_hosts(own_column) == 1


def _named_in_order(model: nn.Module, layers: Sequence[Layer]) -> list[Layer]:
    """Give the layers the names and the order that they had before any wrapping."""
    owned: dict[nn.Module, list[tuple[Layer, str]]] = {}
    for layer in layers:
        for module, attribute in layer.owners:
            owned.setdefault(module, []).append((layer, attribute))
    ordered = []
    for path, module in model.named_modules(remove_duplicate=False):
        parts = unwrapped_path(path)
        for layer, attribute in owned.get(module, []):
            layer.names.append(".".join([*parts, attribute]))
            ordered.append(layer)
    if not all(layer.names for layer in layers):
        raise ValueError(
            "FSDP reduces this module's parameters together with some that lie outside it; give "
            "atomo.register the whole model"
        )
    return list(dict.fromkeys(ordered))


def _without_residuals(loaded: Loaded, sharding: str) -> Loaded:
    """Drop the residuals, which are laid out by shard and so fit no other sharding."""
    if not (loaded.loss or any(layer.kept for layer in loaded.layers.values())):
        return loaded
    return Loaded(
        loaded.seed,
        {name: layer._replace(kept=None) for name, layer in loaded.layers.items()},
        f"the saved state is from another sharding than this model's ({sharding}), so its "
        "residuals start at zero",
    )
