"""Watches the backward pass, sends each bucket once it is full, and writes the results back.

A model may have many thousands of small parameters. What runs for each of them in every step
therefore enters no `torch.no_grad()`, which costs more than the copy, and hashes no tensor, which
is a call into Python.
"""

import functools
import math
import os
import threading
import warnings
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from atomo._compat.tensors import copy_each, sparse_parts, version_of
from atomo._core.buckets import Bucket, as_reals
from atomo._core.lines import Subject
from atomo._core.seeds import derive_seed
from atomo._core.settings import Settings as StateSettings
from atomo._core.settings import is_dense
from atomo._core.state import State
from atomo._dist.groups import backend_for
from atomo._loader import native
from atomo.horovod._fusion import Contents, Fusion, split_into_buckets
from atomo.horovod._handles import CPU, Handle, describe
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._runtime import coordinator, rank, size
from atomo.horovod._transport import Transport

_DEFAULT_BUCKET_BYTES = 25 << 20

_BySlot = list[torch.Tensor | None]

# Only the newest optimizer keeps its hook on a parameter, so a discarded one sends nothing. An
# older optimizer that is still in use sends that parameter's gradient when it synchronizes.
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
class _BucketStep:
    """The parameters of one bucket, and how far this step has come with them."""

    index: int
    names: list[str]
    parameters: list[torch.Tensor]
    bucket: Bucket
    passes: dict[int, int] = field(default_factory=dict)
    contents: Contents = field(default_factory=Contents)
    taken: dict[int, torch.Tensor | None] = field(default_factory=dict)
    """Each gradient that has been read."""
    versions: dict[int, int] = field(default_factory=dict)
    """Their versions at the time."""
    maxima: dict[int, torch.Tensor] = field(default_factory=dict)
    """The largest magnitude in each sent gradient, from `record_maxima`."""
    handle: Handle | None = None


class Gradients:
    def __init__(self, settings: Settings, passes_per_step: int, process_set: ProcessSet) -> None:
        self.passes_per_step = passes_per_step
        self.synchronized = False
        """Whether the gradients hold the exchange's result, with no backward pass since."""
        self._maxima_recorded = False
        self._results: dict[int, list[tuple[weakref.ref[torch.Tensor], int] | None]] = {}
        """By bucket and slot, each gradient that an exchange has written, and its version then."""
        self._held_values: dict[torch.Tensor, bool] = {}
        """Whether a gradient that is looked at was nonzero before this backward pass."""
        self._warns_of_accumulation = not is_dense(settings.compression)
        self.settings = settings
        self.process_set = process_set
        self.is_member = rank() in process_set.ranks
        """A rank outside the process set adopts no parameters, and so sends nothing."""
        self._coordinator = coordinator(process_set if self.is_member else global_process_set)
        ranks = self._coordinator.ranks if self.is_member else [rank()]
        self._collectives = native.Collectives(settings.seed, False, False)
        checked = StateSettings.checked(settings.compression, settings.seed)
        self.state = State(self._collectives.session, checked, ranks.index(rank()), len(ranks))
        if len(ranks) < size():  # By default, models on different process sets draw other noise.
            self.state._set_default_seed(derive_seed("ranks", *ranks))
        self._fusion: Fusion | None = None
        self._steps: list[_BucketStep] = []
        self._known: dict[int, torch.Tensor] = {}
        """The adopted parameters, by their ids."""
        self._lock = threading.Lock()  # Several threads may run backward passes.

    @property
    def in_flight(self) -> bool:
        return any(step.passes for step in self._steps)

    def new_among(self, parameters: Iterable[torch.Tensor]) -> list[tuple[int, torch.Tensor]]:
        """The parameters that are trained and have not been adopted, each after its place."""
        return [
            (place, parameter)
            for place, parameter in enumerate(parameters)
            if id(parameter) not in self._known and parameter.requires_grad
        ]

    def adopt(self, named: Sequence[tuple[str, torch.Tensor]]) -> None:
        """Add parameters, given in the model's order. All ranks add the same."""
        if not self.is_member:
            return
        names, parameters = [n for n, _ in reversed(named)], [p for _, p in reversed(named)]
        templates = [self._template(name, p) for name, p in zip(names, parameters, strict=True)]
        if len(devices := {str(p.device) for p in [*self._known.values(), *parameters]}) > 1:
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
            bucket = Bucket(templates[part], device)
            step = _BucketStep(len(self._steps), names[part], parameters[part], bucket)
            bucket.declare(fusion.collectives, step.names, self.settings.compression)
            fusion.buckets.append(bucket)
            self._steps.append(step)
            for slot, parameter in enumerate(step.parameters):
                if parameter in _hooks:
                    _hooks[parameter].remove()
                hook = functools.partial(_on_gradient, weakref.ref(self), step.index, slot)
                _hooks[parameter] = parameter.register_post_accumulate_grad_hook(hook)
        self._known.update((id(parameter), parameter) for parameter in parameters)

    def _template(self, name: str, parameter: torch.Tensor) -> torch.Tensor:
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

    def _connect(self, device: torch.device, transport: Transport, _: list[Any]) -> Fusion:
        if self._fusion is not None:
            return self._fusion
        settings = self.settings
        self.state._connect(backend_for(transport.group, device), device)
        speaks = self.state._rank == 0 and not is_dense(settings.compression)
        subject = Subject("an optimizer's gradients", self.state._ranks)
        self.state._start_report(subject, self, speaks)
        fusion = Fusion(self._collectives, settings.mean, settings.sparse_as_dense)
        fusion.number = self._coordinator.share(fusion)
        weakref.finalize(self, self._coordinator.release, fusion.number)
        return fusion

    def count_pass(self, index: int, slot: int) -> None:
        step = self._steps[index]
        with self._lock:
            if slot in step.taken:
                raise AssertionError(
                    f"the gradient of {step.names[slot]!r} was computed more than "
                    f"backward_passes_per_step={self.passes_per_step} times before step() or "
                    "synchronize(); raise that number to accumulate gradients"
                )
            if self.synchronized:
                self._warn_if_accumulating(step, slot)
            self.synchronized = self._maxima_recorded = False
            passes = step.passes[slot] = step.passes.get(slot, 0) + 1
            if passes >= self.passes_per_step:
                self._read_gradient(step, slot)
                if len(step.taken) == len(step.parameters):
                    self._send(step)

    def _warn_if_accumulating(self, step: _BucketStep, slot: int) -> None:
        """A backward pass has followed `synchronize()`, with no call of the optimizer between."""
        if self._warns_of_accumulation and self._has_added_to_result(step, slot):
            self._warns_of_accumulation = False
            warnings.warn(
                "this backward pass adds to gradients that were averaged already, so the running "
                "sum is coded again at each synchronize(), and its noise grows. Set "
                "backward_passes_per_step, and synchronize once a step.",
                stacklevel=1,
            )

    def _has_added_to_result(self, step: _BucketStep, slot: int) -> bool:
        if step.index not in self._results or (written := self._results[step.index][slot]) is None:
            return False
        parameter, (result, version) = step.parameters[slot], written
        if (gradient := parameter.grad) is None or result() is not gradient:
            return False
        if version_of(gradient) == version + 1:  # Only this pass has changed it.
            return True
        # Only its values before a pass tell zeroing from clipping, so look before the next ones.
        if parameter not in self._held_values:
            self._held_values[parameter] = False
            hook = functools.partial(_before_gradient, weakref.ref(self), weakref.ref(parameter))
            weakref.finalize(self, parameter.register_hook(hook).remove)
        return self._held_values[parameter]

    def look_before_pass(self, parameter: torch.Tensor) -> None:
        if self.synchronized and self._warns_of_accumulation:
            gradient = parameter.grad
            self._held_values[parameter] = gradient is not None and bool(_max_abs(gradient))

    def record_maxima(self) -> None:
        """Record the sent gradients' maxima, to detect a later `GradScaler.unscale_`.

        That call reads `param_groups`, and then changes the gradients without raising their
        versions, so only their values can show it.
        """
        with self._lock:
            for step in [] if self._maxima_recorded else self._steps:
                for slot, gradient in step.taken.items():
                    if gradient is not None and slot not in step.maxima:
                        step.maxima[slot] = _max_abs(gradient)
            self._maxima_recorded = True

    def synchronize(self) -> None:
        try:
            for step in self._steps:
                if step.handle is None:
                    for slot in range(len(step.parameters)):
                        if slot not in step.taken:
                            self._read_gradient(step, slot)
                    self._send(step)
            results = [self._coordinator.wait(step.handle) for step in self._steps if step.handle]
            self._collectives.session.end_step()
            # All are checked before any is written, since views of one tensor share its version.
            held = [_untouched_gradients(step) for step in self._steps]
            for step, gradients, own in zip(self._steps, held, results, strict=True):
                self._write_gradients(step, gradients, own)
            self.synchronized = True
        finally:
            self._steps = [
                _BucketStep(s.index, s.names, s.parameters, s.bucket) for s in self._steps
            ]

    def _read_gradient(self, step: _BucketStep, slot: int) -> None:
        gradient = step.taken[slot] = step.parameters[slot].grad
        if gradient is None:
            return
        step.versions[slot] = version_of(gradient)
        native.require_storage(gradient)
        bucket = step.bucket
        if gradient.device != bucket.device:
            raise ValueError(
                f"parameter {step.names[slot]!r} has moved from {bucket.device} to "
                f"{gradient.device}; move the model before making the DistributedOptimizer"
            )
        if gradient.requires_grad:  # The backward pass has create_graph=True.
            gradient = gradient.detach()
        factor = self.settings.gradient_predivide_factor
        if gradient.is_sparse:
            step.contents.sparse[slot] = gradient / factor
            return
        if factor == 1:
            bucket.views[slot].copy_(gradient)
        else:
            torch.div(gradient, factor, out=bucket.views[slot])
        step.contents.dense.add(slot)

    def _send(self, step: _BucketStep) -> None:
        assert self._fusion is not None
        step.handle = self._coordinator.submit(self._fusion.exchange(step.index, step.contents))

    @torch.no_grad()
    def _write_gradients(self, step: _BucketStep, gradients: _BySlot, results: _BySlot) -> None:
        """Write a bucket's results into its `gradients`. Those that are made anew join the list."""
        factor = self.settings.gradient_predivide_factor
        # Gradients may share memory. A GPU's copies would then race if they were made in one call,
        # and a factor that followed all the copies would be applied twice.
        together = factor == 1 and step.bucket.device == CPU
        targets, sources = [], []
        for slot, result in enumerate(results):
            if result is None:
                continue
            parameter, gradient = step.parameters[slot], gradients[slot]
            if result.is_sparse:
                gradient = result.to(parameter.dtype)
                gradients[slot] = parameter.grad = gradient
            elif gradient is None:
                gradient = torch.empty_like(parameter).copy_(result)
                gradients[slot] = parameter.grad = gradient
            elif together:
                targets.append(gradient)
                sources.append(result)
            else:
                gradient.copy_(result)
            if factor != 1:
                gradient.mul_(factor)
        copy_each(targets, sources)
        if self._warns_of_accumulation:
            self._results[step.index] = [
                None if own is None else (weakref.ref(own), version_of(own)) for own in gradients
            ]


def _before_gradient(
    owner: "weakref.ref[Gradients]", watched: "weakref.ref[torch.Tensor]", _: torch.Tensor
) -> None:
    if (gradients := owner()) is not None and (parameter := watched()) is not None:
        gradients.look_before_pass(parameter)


def _on_gradient(owner: "weakref.ref[Gradients]", index: int, slot: int, _: torch.Tensor) -> None:
    if (gradients := owner()) is not None:
        gradients.count_pass(index, slot)


def _untouched_gradients(step: _BucketStep) -> _BySlot:
    """The present gradients. Each must be as it was when it was read, or else None."""
    gradients = [parameter.grad for parameter in step.parameters]
    for slot, gradient in step.taken.items():
        if (now := gradients[slot]) is None:
            continue
        if now is not gradient or version_of(now) != step.versions[slot]:
            raise RuntimeError(
                f"the gradient of {step.names[slot]!r} was changed after it had been sent, so the "
                "change would be lost; call optimizer.synchronize() before clipping or scaling it"
            )
        if slot in step.maxima and not _max_abs(now).equal(step.maxima[slot]):
            raise RuntimeError(
                "the gradients may have been unscaled after they were sent; call "
                "optimizer.synchronize() between the backward pass and scaler.unscale_()"
            )
    return gradients


def _max_abs(gradient: torch.Tensor) -> torch.Tensor:
    values = sparse_parts(gradient)[1] if gradient.is_sparse else gradient.detach()
    if not values.numel():
        return torch.zeros(())
    peak: torch.Tensor = torch.linalg.vector_norm(values, math.inf).nan_to_num()
    return peak


def _bucket_limit() -> int:
    text = os.environ.get("HOROVOD_FUSION_THRESHOLD", str(_DEFAULT_BUCKET_BYTES))
    if not text.strip().isdecimal():
        raise ValueError(f"HOROVOD_FUSION_THRESHOLD is {text!r}; it must be a number of bytes")
    return int(text)
