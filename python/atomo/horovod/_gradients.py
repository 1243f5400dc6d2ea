"""Watches the backward pass, sends each bucket once it is full, and writes the results back."""

import functools
import math
import os
import threading
import weakref
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from atomo._core.buckets import Bucket, as_reals
from atomo._core.settings import Settings as StateSettings
from atomo._core.state import State
from atomo._loader import native
from atomo.horovod._fusion import Contents, Fusion, split_into_buckets
from atomo.horovod._handles import Handle, describe
from atomo.horovod._runtime import coordinator, rank, size
from atomo.horovod._transport import Wire

_DEFAULT_BUCKET_BYTES = 25 << 20

# A parameter has the hook of the newest optimizer alone, so one that was replaced stays quiet. An
# older one that is still in use sends that gradient when it synchronizes.
_hooks = WeakIdKeyDictionary()


@dataclass(frozen=True)
class Settings:
    compression: str
    fp16: bool
    mean: bool
    gradient_predivide_factor: float
    sparse_as_dense: bool
    seed: int


@dataclass
class _Run:
    """The parameters of one bucket, and how far this step has come with them."""

    index: int
    names: list[str]
    parameters: list[torch.Tensor]
    passes: dict[int, int] = field(default_factory=dict)
    contents: Contents = field(default_factory=Contents)
    taken: dict[int, tuple[torch.Tensor | None, int]] = field(default_factory=dict)
    """Each gradient that has been read, with its version at the time."""
    peaks: dict[int, torch.Tensor] = field(default_factory=dict)
    handle: Handle | None = None


class Gradients:
    def __init__(self, settings: Settings, passes_per_step: int) -> None:
        self.passes_per_step = passes_per_step
        self.synchronized = False
        """Whether the gradients hold the exchange's result, with no backward pass since."""
        self._peaks_noted = False
        self.settings = settings
        self._coordinator = coordinator()
        self._collectives = native.Collectives(settings.seed, False, False)
        checked = StateSettings.checked(settings.compression, settings.seed)
        self.state = State(self._collectives.session, checked, (rank(), size()))
        self._fusion: Fusion | None = None
        self._runs: list[_Run] = []
        self._known: set[torch.Tensor] = set()
        self._lock = threading.Lock()  # Several threads may run backward passes.

    @property
    def in_flight(self) -> bool:
        return any(run.passes for run in self._runs)

    def knows(self, parameter: torch.Tensor) -> bool:
        return parameter in self._known

    def adopt(self, named: Sequence[tuple[str, torch.Tensor]]) -> None:
        """Add parameters, given in the model's order. All ranks add the same."""
        names, parameters = [n for n, _ in reversed(named)], [p for _, p in reversed(named)]
        likes = [self._as_sent(name, p) for name, p in zip(names, parameters, strict=True)]
        if len(devices := {str(p.device) for p in [*self._known, *parameters]}) > 1:
            raise ValueError(
                f"the optimizer's parameters must be on one device, and are on {sorted(devices)}"
            )
        device, limit = parameters[0].device, _bucket_limit()
        signature = {
            "operation": "DistributedOptimizer",
            "parameters": [[n, *describe(p.dtype, p.shape)] for n, p in named],
            "HOROVOD_FUSION_THRESHOLD": limit,
            "parameters' device": device.type,
            **asdict(self.settings),
        }
        handle = Handle("parameters", signature, functools.partial(self._connect, device))
        fusion = self._fusion = self._coordinator.wait(self._coordinator.submit(handle))
        for part in split_into_buckets(parameters, limit):
            run = _Run(len(self._runs), names[part], parameters[part])
            bucket = Bucket(likes[part], device)
            bucket.declare(fusion.collectives, run.names, self.settings.compression)
            fusion.buckets.append(bucket)
            self._runs.append(run)
            for place, parameter in enumerate(run.parameters):
                if parameter in _hooks:
                    _hooks[parameter].remove()
                hook = functools.partial(_on_gradient, weakref.ref(self), run.index, place)
                _hooks[parameter] = parameter.register_post_accumulate_grad_hook(hook)
        self._known.update(parameters)

    def _as_sent(self, name: str, parameter: torch.Tensor) -> torch.Tensor:
        native.require_supported_device(parameter.device)
        half = self.settings.fp16 and parameter.is_floating_point()
        dtype = torch.float16 if half else parameter.dtype
        like = torch.empty(parameter.shape, dtype=dtype, device="meta")
        valid = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
        if parameter.layout != torch.strided or as_reals(like).dtype not in valid:
            raise ValueError(
                f"parameter {name!r} has dtype {parameter.dtype} and layout {parameter.layout}; "
                "it must be dense, and of float32, float16, bfloat16 or float64, or complex"
            )
        return like

    def _connect(self, device: torch.device, wire: Wire, _: list[Any]) -> Fusion:
        if self._fusion is not None:
            return self._fusion
        settings = self.settings
        self.state._connect(wire.group, device)
        fusion = Fusion(self._collectives, settings.mean, settings.sparse_as_dense)
        fusion.number = self._coordinator.share(fusion)
        weakref.finalize(self, self._coordinator.release, fusion.number)
        return fusion

    def count_pass(self, index: int, place: int) -> None:
        run = self._runs[index]
        with self._lock:
            if place in run.taken:
                raise AssertionError(
                    f"the gradient of {run.names[place]!r} was computed more than "
                    f"backward_passes_per_step={self.passes_per_step} times before step() or "
                    "synchronize(); raise that number to accumulate gradients"
                )
            self.synchronized = self._peaks_noted = False
            run.passes[place] = run.passes.get(place, 0) + 1
            if run.passes[place] >= self.passes_per_step:
                self._take(run, place)
                self._send_if_full(run)

    def note_peaks(self) -> None:
        """For when `param_groups` is read, as `GradScaler.unscale_` does to find the gradients.

        That then changes them and leaves their versions alone, so only their values can show it.
        """
        with self._lock:
            for run in [] if self._peaks_noted else self._runs:
                for place, (gradient, _) in run.taken.items():
                    if gradient is not None and place not in run.peaks:
                        run.peaks[place] = _peak(gradient)
            self._peaks_noted = True

    def synchronize(self) -> None:
        try:
            for run in self._runs:
                for place in range(len(run.parameters)):
                    if place not in run.taken:
                        self._take(run, place)
                self._send_if_full(run)
            results = [self._coordinator.wait(run.handle) for run in self._runs if run.handle]
            # Before any is written: gradients that are views of one tensor share its version.
            for run in self._runs:
                for place in run.taken:
                    _require_untouched(run, place)
            for run, gradients in zip(self._runs, results, strict=True):
                for place, gradient in enumerate(gradients):
                    if gradient is not None:
                        self._give(run.parameters[place], gradient)
            self.synchronized = True
        finally:
            self._runs = [_Run(run.index, run.names, run.parameters) for run in self._runs]

    @torch.no_grad()
    def _take(self, run: _Run, place: int) -> None:
        assert self._fusion is not None
        gradient = run.parameters[place].grad
        run.taken[place] = (gradient, 0 if gradient is None else gradient._version)
        if gradient is None:
            return
        bucket = self._fusion.buckets[run.index]
        if gradient.device != bucket.device:
            raise ValueError(
                f"parameter {run.names[place]!r} has moved from {bucket.device} to "
                f"{gradient.device}; move the model before making the DistributedOptimizer"
            )
        factor = self.settings.gradient_predivide_factor
        if gradient.is_sparse:
            run.contents.sparse[place] = gradient / factor
            return
        if factor == 1:
            bucket.views[place].copy_(gradient)
        else:
            torch.div(gradient, factor, out=bucket.views[place])
        run.contents.dense.add(place)

    def _send_if_full(self, run: _Run) -> None:
        assert self._fusion is not None
        if run.handle is None and len(run.taken) == len(run.parameters):
            run.handle = self._coordinator.submit(self._fusion.exchange(run.index, run.contents))

    @torch.no_grad()
    def _give(self, parameter: torch.Tensor, gradient: torch.Tensor) -> None:
        if gradient.is_sparse:
            parameter.grad = gradient.to(parameter.dtype)
        elif parameter.grad is None:
            parameter.grad = torch.empty_like(parameter).copy_(gradient)
        else:
            parameter.grad.copy_(gradient)
        if self.settings.gradient_predivide_factor != 1:
            parameter.grad.mul_(self.settings.gradient_predivide_factor)


def _on_gradient(owner: "weakref.ref[Gradients]", index: int, place: int, _: torch.Tensor) -> None:
    if (gradients := owner()) is not None:
        gradients.count_pass(index, place)


def _require_untouched(run: _Run, place: int) -> None:
    gradient, version = run.taken[place]
    now = run.parameters[place].grad
    if now is not None and (now is not gradient or now._version != version):
        raise RuntimeError(
            f"the gradient of {run.names[place]!r} was changed after it had been sent, so the "
            "change would be lost; call optimizer.synchronize() before clipping or scaling it"
        )
    if now is not None and place in run.peaks and not _peak(now).equal(run.peaks[place]):
        raise RuntimeError(
            "the gradients may have been unscaled after they were sent; call "
            "optimizer.synchronize() between the backward pass and scaler.unscale_()"
        )


def _peak(gradient: torch.Tensor) -> torch.Tensor:
    values = gradient._values() if gradient.is_sparse else gradient.detach()
    if not values.numel():
        return torch.zeros(())
    peak: torch.Tensor = torch.linalg.vector_norm(values, math.inf).nan_to_num()
    return peak


def _bucket_limit() -> int:
    text = os.environ.get("HOROVOD_FUSION_THRESHOLD", str(_DEFAULT_BUCKET_BYTES))
    if not text.strip().isdecimal():
        raise ValueError(f"HOROVOD_FUSION_THRESHOLD is {text!r}; it must be a number of bytes")
    return int(text)
