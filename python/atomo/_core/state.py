"""The statistics and checkpoints that every front end offers its user."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from atomo._core import checkpoint, report, tensorboard
from atomo._core.hosts import host_report
from atomo._core.lines import Subject
from atomo._core.memory_order import MemoryOrder
from atomo._core.settings import Settings, is_auto, is_dense
from atomo._core.stats import Source, Stats, in_model_order, stats_of, table_of
from atomo._loader import native

_OWN_NOISE = (
    "Atomo: this model's process group is a part of the world, so under the default seed it draws "
    "other noise than the other groups. If they hold copies of some of its weights, as under "
    "tensor parallelism, those will drift apart: give all groups one seed, such as seed=1. For "
    "separate models, a seed of each one's own ends this warning."
)


class State:
    """One model's compression on one rank: its statistics, and what a checkpoint needs.

    A subclass declares the model's parameters to the session from last to first.
    """

    def __init__(
        self, session: native.Session, settings: Settings, rank: int = 0, ranks: int = 1
    ) -> None:
        self._session = session
        self._settings = settings
        self._rank, self._ranks = rank, ranks
        self._whole_shapes: dict[str, list[int]] = {}  # A session sees only shards' shapes.
        self._memory_orders: dict[int, MemoryOrder | None] = {}  # The keys are the session's.
        self._logged: Stats | None = None
        self._default_seed = 0
        self._report: report.Report | None = None

    @property
    def method(self) -> str:
        """The method, in its canonical spelling."""
        return self._settings.method

    def stats(self) -> Stats:
        """This rank's totals so far, and those of each layer."""
        stats = in_model_order(stats_of(self._sources()))
        for layer in stats["layers"]:
            layer["shape"] = self._whole_shapes.get(layer["name"], layer["shape"])
        return stats

    def choice(self) -> dict[str, str] | None:
        """What `auto` chose, to pass as `overrides` in another run. None while it is measuring.

        A parameter that has never been exchanged is left out.
        """
        chosen = {
            name: layer.chosen
            for name, layer in self._layers(residuals=False).items()
            if is_auto(layer.method) and layer.step
        }
        return chosen if chosen and all(chosen.values()) else None

    def log(self, writer: tensorboard.Writer, step: int | None = None) -> None:
        """Write the statistics since the last call to a TensorBoard `SummaryWriter`."""
        stats = self.stats()
        tensorboard.write(stats, self._logged, writer, step)
        self._logged = stats

    def state_dict(self) -> dict[str, Any]:
        """This rank's state between steps, in plain values. No other rank need call it."""
        return checkpoint.write(
            self._settings.seed, self._layers(residuals=True), self._rank, self._ranks
        )

    def load_state_dict(
        self,
        saved: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        allow_method_change: bool = False,
    ) -> None:
        """Go on from one rank's `state_dict()`, or from a list of all ranks'. All ranks call it.

        Raises ValueError, and changes nothing, if it is for another model or, without
        `allow_method_change`, another method. Warns if it lacks residuals.
        """
        self._load(saved, allow_method_change)

    def __str__(self) -> str:
        return table_of(self.stats())

    def _sources(self) -> list[Source]:
        """Those whose statistics add up to this state's."""
        return [Source(self._session, self._ranks)]

    def _start_report(
        self,
        subject: Subject,
        owner: object,
        speaks: bool,
        sources: Sequence[Source] = (),
    ) -> None:
        """Report until `owner` goes. Call this before the first step. See `Report` for the rest."""
        sources = sources or [Source(self._session, subject.ranks)]
        settings = self._settings
        subject.method, subject.warmup_steps = settings.method, settings.warmup_steps
        subject.asks_for_dense = any(map(is_dense, [settings.method, *settings.overrides.values()]))
        self._report = report.Report(subject, sources)
        if speaks:
            self._report.speak_during(owner)
            # On a GPU, a later stage is called while the one before it is still busy.
            sources[0].session.listen(1, report.hear)

    def _own_seed(self, seed: int) -> int:
        """The session's seed, given the user's."""
        return seed or self._default_seed

    def _set_default_seed(self, seed: int) -> None:
        """Say what the seed 0 stands for in this state's group."""
        if seed and not self._settings.seed:
            warnings.warn(_OWN_NOISE, stacklevel=1)
        self._default_seed = seed
        self._session.reseed(self._own_seed(self._settings.seed))

    def _connect(self, backend: Any, device: torch.device) -> None:
        """Give the session its connections, from `backend_for`. Call this once."""
        if (scale := self._settings.loss_scale(device)) is not None:
            self._session.follow_loss_scale(scale)
        self._session.time_link()
        self._session.connect(backend, device, host_report())

    def _load(self, saved: object, allow_method_change: bool) -> None:
        loaded = self._read(saved, allow_method_change)
        loaded.warn_of_loss()
        self._restore(loaded)

    def _read(self, saved: object, allow_method_change: bool) -> checkpoint.Loaded:
        own, sharded = self._layers(residuals=False), bool(self._whole_shapes)
        return checkpoint.read(saved, own, self._rank, self._ranks, sharded, allow_method_change)

    def _restore(self, loaded: checkpoint.Loaded) -> None:
        for number, layer in enumerate(reversed(loaded.layers.values())):
            self._session.restore(number, layer.step, layer.chosen, layer.kept)
        self._session.reseed(self._own_seed(loaded.seed))
        self._settings = dataclasses.replace(self._settings, seed=loaded.seed)

    def _layers(self, residuals: bool) -> dict[str, checkpoint.Layer]:
        layers: dict[str, checkpoint.Layer] = {}
        rows = self._session.progress(residuals)
        for index, layer in enumerate(reversed(rows)):
            layer["order"] = self._memory_orders.get(len(rows) - 1 - index)
            name = layer.pop("name") or str(index)
            layer["shape"] = self._whole_shapes.get(name, layer["shape"])
            # Names can repeat, because one state may serve two models.
            layers[f"{name}#{index}" if name in layers else name] = checkpoint.Layer(**layer)
        return layers
