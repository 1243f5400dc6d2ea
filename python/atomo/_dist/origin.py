"""Tells the "atomo" backend whether a sum is a gradient, from the code that asks for it.

All ranks must choose alike. So nothing counts but the stack and autograd's state, and frames that
one rank alone may have, such as a profiler's, are passed over.
"""

import functools
import warnings
from types import FrameType

from torch.distributed.algorithms.join import Joinable
from torch.nn.parallel import DistributedDataParallel

from atomo._compat import callers
from atomo._loader import native

Origin = native.Origin

_KNOWN = {
    **dict.fromkeys(callers.SUM_GRADIENTS, Origin.GRADIENT),
    **dict.fromkeys([*callers.SUM_OTHER_VALUES, callers.FORWARD_PASS], Origin.NO_GRADIENT),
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


def find_origin(inherited: Origin) -> Origin:
    """The innermost known frame decides. A future's callback inherits what its own stack lacks."""
    for frame in callers.frames():
        place = f"{callers.module_of(frame)}:{frame.f_code.co_name}"
        if place == callers.BACKWARD_PASS:  # On a GPU, autograd's thread has no frames beyond it.
            break
        if (origin := _origin_at(place)) is not None:
            return Origin.UNKNOWN if place == callers.FORWARD_PASS and _joins(frame) else origin
    if callers.in_backward_pass():
        return Origin.NO_GRADIENT if callers.at_activation() else Origin.GRADIENT
    return inherited


@functools.cache
def _origin_at(place: str) -> Origin | None:
    if place.startswith(_OBSERVERS):
        return None
    within = (key for key in _KNOWN if place == key or place.startswith((f"{key}.", f"{key}:")))
    return next((_KNOWN[key] for key in within), None)


def _joins(forward: FrameType) -> bool:
    """Whether a rank that has run out of inputs repeats the module's sums, outside its forward."""
    module = forward.f_locals.get("self")
    return isinstance(module, Joinable) and not isinstance(module, DistributedDataParallel)


class _DriftWatch:
    """Warns once if a subgroup's gradients are compressed beside tensor parallelism."""

    def __init__(self) -> None:
        self._splits_layers = self._has_warned = False

    def __call__(self, inherited: Origin) -> Origin:
        origin = find_origin(inherited)
        if origin == Origin.NO_GRADIENT and not self._splits_layers and callers.in_backward_pass():
            modules = map(callers.module_of, callers.frames())
            self._splits_layers = any(own.startswith(callers.DTENSOR) for own in modules)
        elif origin == Origin.GRADIENT and self._splits_layers and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                'under tensor parallelism, the "atomo" backend gives each data-parallel group '
                "other noise, so their copies of a weight that is not split drift apart. Use "
                "atomo.register(model), which keeps them the same.",
                stacklevel=2,
            )
        return origin


find_origin_in_subgroup = _DriftWatch()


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


def stay_quiet() -> None:
    """Takes the warning's place under ATOMO_SCOPE=anywhere."""
