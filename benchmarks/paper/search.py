"""The search for a step size among the powers of two."""

import math
from collections.abc import Callable

_LEAST, _MOST = -14, 3


def best_exponent(first: int, loss_at: Callable[[int], float | None]) -> int:
    """Walk until both neighbours are worse. A run that diverged has no loss."""
    losses: dict[int, float] = {}
    best = first
    while untried := {best - 1, best, best + 1} & {*range(_LEAST, _MOST + 1)} - losses.keys():
        for exponent in sorted(untried):
            loss = loss_at(exponent)
            losses[exponent] = math.inf if loss is None else loss
        best = min(sorted(losses), key=losses.__getitem__)  # The smallest, if all have diverged.
    return best
