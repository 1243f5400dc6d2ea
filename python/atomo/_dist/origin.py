"""Tells the "atomo" backend whether a sum is a gradient, from the code that asks for it.

All ranks must choose alike. So nothing counts but the stack and autograd's state, and frames that
one rank alone may have, such as a profiler's, are passed over.
"""

import enum
import functools
import warnings
from collections.abc import Callable
from typing import Any

from atomo._compat import callers
from atomo._loader import native

Origin = native.Origin


class _Place(enum.Enum):
    """Code that does not settle a sum's origin alone."""

    MODEL = enum.auto()
    JOIN_HOOKS = enum.auto()
    COMPILED_AUTOGRAD = enum.auto()


_KNOWN: dict[str, Origin | _Place] = {
    **dict.fromkeys(callers.SUM_GRADIENTS, Origin.GRADIENT),
    **dict.fromkeys(callers.SUM_OTHER_VALUES, Origin.NO_GRADIENT),
    **dict.fromkeys(callers.RUN_THE_MODEL, _Place.MODEL),
    callers.JOIN_HOOKS: _Place.JOIN_HOOKS,
    callers.COMPILED_AUTOGRAD: _Place.COMPILED_AUTOGRAD,
}
# These only watch the operations of the code around them.
_OBSERVERS = (f"{callers.DTENSOR}.debug",)
_LIBRARIES = {
    "accelerate",
    "atomo",
    "contextlib",
    "lightning",
    "lightning_fabric",
    "pytorch_lightning",
    "torch",
    "transformers",
    "typing_extensions",
    "warnings",
}
_warned: set[tuple[str, int]] = set()


def _judge(inherited: Origin) -> Origin | _Place:
    """The innermost known frame decides. The only place that this returns is COMPILED_AUTOGRAD.

    A model's sums are no gradients, with two exceptions further out. A rank that has run out of
    inputs repeats a joinable module's sums from a hook, and compiled autograd's graph is a module.
    """
    in_model = False
    for frame in callers.frames():
        if frame.f_code is _run_callback.__code__:
            return Origin.NO_GRADIENT if in_model else frame.f_locals["verdict"]
        place = f"{callers.module_of(frame)}:{frame.f_code.co_name}"
        if place == callers.BACKWARD_PASS:  # On a GPU, autograd's thread has no frames beyond it.
            break
        if (known := _known_at(place)) is None:
            continue
        if known is _Place.COMPILED_AUTOGRAD:
            return known
        if isinstance(known, Origin):
            return Origin.NO_GRADIENT if in_model else known
        may_join = place in (callers.FORWARD_PASS, callers.JOIN_HOOKS)
        if may_join and callers.serves_joined_module(frame):
            return Origin.UNKNOWN
        in_model |= known is _Place.MODEL
    if in_model:
        return Origin.NO_GRADIENT
    if callers.in_backward_pass():
        return Origin.NO_GRADIENT if callers.at_activation() else Origin.GRADIENT
    return inherited


@functools.cache
def _known_at(place: str) -> Origin | _Place | None:
    if place.startswith(_OBSERVERS):
        return None
    within = (key for key in _KNOWN if place == key or place.startswith((f"{key}.", f"{key}:")))
    return next((_KNOWN[key] for key in within), None)


@functools.cache
def judge_callbacks_where_attached() -> None:
    """From now on, a future's callback has the origin and exactness of the code that attaches it.

    A callback runs on that code's stack if the future has completed, and otherwise on another
    thread's. Timing decides which, and PyTorch leaves no frame to tell the two apart.
    """
    future_class = callers.future_class()
    for name in ("then", "add_done_callback"):
        setattr(future_class, name, _passing_on_verdict(getattr(future_class, name)))


def _passing_on_verdict(attach: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(attach)
    @callers.untraced
    def attach_with_verdict(future: Any, callback: Any) -> Any:
        if callable(callback):
            native.set_exact(exact := native.set_exact(True))
            callback = functools.partial(_run_callback, _judge(Origin.UNKNOWN), exact, callback)
        return attach(future, callback)

    return attach_with_verdict


@callers.untraced
def _run_callback(
    verdict: Origin | _Place, exact: bool, callback: Callable[[Any], Any], future: Any
) -> Any:
    """`_judge` stops at this frame, and reads `verdict` from it."""
    if not exact:
        return callback(future)
    before = native.set_exact(True)
    try:
        return callback(future)
    finally:
        native.set_exact(before)


class _Finder:
    """Answers the backend, and warns once of each thing that the answer cannot put right."""

    def __init__(self, compresses_compiled: bool, in_subgroup: bool) -> None:
        self._compresses_compiled, self._in_subgroup = compresses_compiled, in_subgroup
        self._splits_layers = False

    @callers.untraced
    def __call__(self, inherited: Origin) -> Origin:
        verdict = _judge(inherited)
        origin = verdict if isinstance(verdict, Origin) else self._under_compiled_autograd()
        if self._in_subgroup:
            self._watch_for_drift(origin)
        return origin

    def _under_compiled_autograd(self) -> Origin:
        if self._compresses_compiled:
            return Origin.GRADIENT
        _warn_once(
            'under compiled autograd, the "atomo" backend cannot tell the sums of DDP from those '
            "of tensor parallelism, so it compresses neither. If all large sums of the backward "
            "pass are parameters' gradients, set ATOMO_SCOPE=compiled."
        )
        return Origin.NO_GRADIENT

    def _watch_for_drift(self, origin: Origin) -> None:
        if origin == Origin.NO_GRADIENT and not self._splits_layers and callers.in_backward_pass():
            modules = map(callers.module_of, callers.frames())
            self._splits_layers = any(own.startswith(callers.DTENSOR) for own in modules)
        elif origin == Origin.GRADIENT and self._splits_layers:
            _warn_once(
                'under tensor parallelism, the "atomo" backend gives each data-parallel group '
                "other noise, so their copies of a weight that is not split drift apart. Use "
                "atomo.register(model), which keeps them the same."
            )


@functools.cache  # This also keeps the finder alive, since a backend does not hold it.
def origin_finder(compresses_compiled: bool, in_subgroup: bool) -> Callable[[Origin], Origin]:
    return _Finder(compresses_compiled, in_subgroup)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=4)


@callers.untraced
def warn_of_unknown_origin() -> None:
    """Warn once for each line of the user's that has a sum compressed outside a backward pass."""
    stack = list(callers.frames())
    own = (f for f in stack if callers.module_of(f).partition(".")[0] not in _LIBRARIES)
    frame = next(own, stack[-1])
    path, number = line = frame.f_code.co_filename, frame.f_lineno
    if line not in _warned:
        warnings.warn(
            f'the "atomo" backend compresses the sum at {path}:{number}, outside a backward pass, '
            "so its result has noise. If it is no gradient, put it inside `with atomo.exact():`, "
            "or set ATOMO_SCOPE=backward to compress only within a backward pass. If it is one, "
            "ATOMO_SCOPE=anywhere ends this warning.",
            stacklevel=stack.index(frame) + 1,
        )
        _warned.add(line)


@callers.untraced
def stay_quiet() -> None:
    """Takes the warning's place under the scopes `anywhere` and `compiled`."""
