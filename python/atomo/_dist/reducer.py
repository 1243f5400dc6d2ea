"""Compressed sums of named tensors, for a training loop of one's own."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import torch
import torch.distributed as dist

from atomo._core import checkpoint
from atomo._core.checks import brief, check_tensor, check_unsigned
from atomo._core.lines import Subject
from atomo._core.seeds import derive_seed
from atomo._core.settings import Settings
from atomo._core.state import State
from atomo._core.stats import Stats, stats_of
from atomo._dist.collectives import Work, is_mean
from atomo._dist.groups import backend_for, check_group, connecting, resolve_group, world_ranks_of
from atomo._loader import native

_DTYPES = {name: getattr(torch, name) for name in ("float32", "float16", "bfloat16", "float64")}


class Reducer(State):
    """Sums or averages dicts of tensors over the ranks. All ranks make the same calls on it.

    A name identifies its tensor from call to call, for error feedback and checkpoints. Without
    `compare_every_call`, the ranks check that they agree only when a set of names is new, which
    saves a round trip and, on a GPU, a wait for the device.
    """

    def __init__(
        self,
        method: str = native.default_method,
        group: dist.ProcessGroup | None = None,
        seed: int = 0,
        *,
        compare_every_call: bool = True,
    ) -> None:
        settings = Settings.checked(method, seed)
        self._group = resolve_group(check_group(group))
        self._compare_every_call = bool(compare_every_call)
        self._native = native.NamedReducer(settings.method, 0, self._compare_every_call)
        super().__init__(self._native.session, settings, self._group.rank(), self._group.size())
        self._device: torch.device | None = None  # The first call connects, for its own device.

    @overload
    def all_reduce(
        self, tensors: Mapping[str, torch.Tensor], op: object = ..., async_op: Literal[False] = ...
    ) -> None: ...
    @overload
    def all_reduce(
        self, tensors: Mapping[str, torch.Tensor], op: object = ..., *, async_op: Literal[True]
    ) -> Work: ...
    @overload
    def all_reduce(
        self, tensors: Mapping[str, torch.Tensor], op: object = ..., async_op: bool = ...
    ) -> Work | None: ...
    def all_reduce(
        self,
        tensors: Mapping[str, torch.Tensor],
        op: object = dist.ReduceOp.SUM,
        async_op: bool = False,
    ) -> Work | None:
        """Replace each tensor with an estimate of its sum or mean, with the same bits on all ranks.

        The call is one step of error feedback. Vectors of up to 65,536 entries count as biases.
        """
        named, mean = _distinct(tensors), is_mean(op)
        devices = {tensor.device for tensor in named.values()}
        if len(devices := devices | {self._device or next(iter(devices))}) > 1:
            raise ValueError(
                f"a Reducer's tensors must all be on one device, not on {sorted(map(str, devices))}"
            )
        if self._device is None:
            self._connect_once(devices.pop())
        for tensor in named.values():
            if not tensor.is_inference():  # Autograd must notice the write if it saved the tensor.
                torch.autograd.graph.increment_version(tensor)
        self._session.set_awaited(not async_op)
        work = Work(self._native.all_reduce([*named], [*named.values()], mean), self._native)
        if self._report is not None:
            self._report.calls += 1
        if async_op:
            return work
        work.wait()
        return None

    def forget(self, name: str) -> None:
        """Free the name's residual, plans and statistics, once the calls in flight have ended."""
        if not (isinstance(name, str) and self._native.forget(name)):
            known = [layer["name"] for layer in self.stats()["layers"]]
            raise ValueError(
                f"there is no tensor {brief(name)}; the known names are {brief(known)}"
            )

    def stats(self) -> Stats:
        """This rank's totals so far, and those of each name that it knows."""
        stats = stats_of(self._sources())
        stats["layers"] = [layer for layer in stats["layers"] if layer["name"]]
        return stats

    def state_dict(self) -> dict[str, Any]:
        """This rank's state between calls, in plain values. No other rank need call it."""
        saved = super().state_dict()
        # A tensor's slot selects its random words. A free one keeps only its step count.
        rows = zip(self._session.progress(False), self._session.stats()["layers"], strict=True)
        return saved | {"slots": [(row["name"], own["dtype"], row["step"]) for row, own in rows]}

    def load_state_dict(
        self,
        saved: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        allow_method_change: bool = False,
    ) -> None:
        """Go on from one rank's `state_dict()`, or from a list of all ranks'. All ranks call it.

        The saved names replace the known ones. Raises ValueError, and changes nothing, if the state
        is damaged or, without `allow_method_change`, is for another method.
        """
        self._load(saved, allow_method_change)

    def _load(self, saved: object, allow_method_change: bool) -> None:
        fresh = Reducer(self.method, self._group, compare_every_call=self._compare_every_call)
        slots = _saved_slots(saved[0] if isinstance(saved, list | tuple) and saved else saved)
        for name, like, _ in slots:
            fresh._native.restore(name, like)
        loaded = fresh._read(saved, allow_method_change)
        loaded.warn_of_loss()
        for number, (name, _, step) in enumerate(slots):
            layer = loaded.layers.get(name, checkpoint.Layer([], "", step, "", None))
            fresh._session.restore(number, layer.step, layer.chosen, layer.kept)
        self._settings = dataclasses.replace(self._settings, seed=loaded.seed)
        if self._report is not None:  # It would keep the old session's connections open.
            self._report.end()
        self._native, self._session = fresh._native, fresh._session
        self._device = self._logged = self._report = None

    def _connect_once(self, device: torch.device) -> None:
        with connecting(self._group):
            if self._device is None:
                # Reducers on other ranks draw other random words, so their errors are independent.
                self._session.reseed(derive_seed(self._settings.seed, *world_ranks_of(self._group)))
                self._connect(backend_for(self._group, device), device)
                self._device = device
                subject = Subject("a Reducer's tensors", self._ranks)
                self._start_report(subject, self, self._rank == 0)

    def _layers(self, residuals: bool) -> dict[str, checkpoint.Layer]:
        rows = self._session.progress(residuals)
        return {name: checkpoint.Layer(**row) for row in rows if (name := row.pop("name"))}

    def __repr__(self) -> str:
        return f"Reducer({self.method!r}, seed={self._settings.seed})"


def _distinct(tensors: object) -> dict[str, torch.Tensor]:
    """The tensors in the order of their names. Of tied ones, only the first is reduced."""
    if not isinstance(tensors, Mapping) or not tensors:
        raise ValueError(
            f"tensors must be a dict of one or more named tensors, not {brief(tensors)}"
        )
    for name, tensor in tensors.items():
        if not (isinstance(name, str) and name):
            raise ValueError(
                f"a tensor's name must be a string that is not empty, not {brief(name)}"
            )
        try:
            native.Collectives.check(check_tensor("its value", tensor), True)
        except ValueError as error:
            raise ValueError(f"{name!r} cannot be reduced: {error}") from None
    named = dict(sorted(tensors.items()))
    # The others are copied first, so they are summed once whatever they overlap.
    in_place = [(t.data_ptr(), n, t) for n, t in named.items() if t.is_contiguous() and t.numel()]
    last_name, last_begin, last_end = "", 0, 0
    for begin, name, tensor in sorted(in_place):
        end = begin + tensor.nbytes
        if begin >= last_end:
            last_name, last_begin, last_end = name, begin, end
        elif (begin, end, tensor.dtype) == (last_begin, last_end, named[last_name].dtype):
            del named[name]
        else:
            raise ValueError(
                f"{last_name!r} and {name!r} overlap in memory; tensors must be apart, or the same"
            )
    return named


def _saved_slots(saved: Any) -> list[tuple[str, torch.Tensor, int]]:
    """Each slot's name, a meta tensor like its own, and its step count."""
    try:
        slots = []
        for name, dtype, step in saved["slots"]:
            shape = saved["layers"][name]["shape"] if name != "" else [0]
            like = torch.empty(shape, dtype=_DTYPES[dtype], device="meta")
            slots.append((str(name), like, check_unsigned("a slot's step", step)))
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"the saved state is damaged, or is not from Reducer.state_dict() ({brief(error)})"
        ) from None
    names = [name for name, _, _ in slots if name]
    if len(set(names)) < len(names):
        raise ValueError("the saved state is damaged: a name has two slots")
    return slots
