"""Weighs the predicted steps against the known costs in quality."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from atomo._cli.advise import quality
from atomo._cli.advise.forecast import FP16, PLAIN, Link, Profile
from atomo._core.settings import is_dense, parse_method

NEGLIGIBLE_GAIN = 1.1  # The forecast is no more exact than this.
# These are in per cent of a loss, or in points of accuracy.
_NEGLIGIBLE_COST = 0.1
_MOST_COST = 0.5


@dataclass(frozen=True)
class Candidate:
    profile: Profile
    seconds: float
    task: str
    result: quality.Result | None

    @property
    def is_exact(self) -> bool:
        return self.profile.name == PLAIN or is_dense(self.profile.name)

    @property
    def is_biased(self) -> bool:
        return self.profile.name not in (PLAIN, FP16) and parse_method(self.profile.name).feedback

    @property
    def is_safe(self) -> bool:
        if self.is_exact or self.profile.name == FP16:
            return True
        if self.result is not None:
            return self.result.cost <= _MOST_COST
        # The variance says little of a method that is biased.
        variance = math.inf if self.profile.variance is None else self.profile.variance
        return not self.is_biased and variance <= quality.TASKS[self.task].safe_variance

    @property
    def risk(self) -> tuple[float, bool, bool, float]:
        """Candidates sort by their known cost, and then by how much they change the gradient."""
        cost = self.result.cost if self.result and self.result.cost > _NEGLIGIBLE_COST else 0
        return cost, self.is_biased, not self.is_exact, self.profile.variance or 0


@dataclass(frozen=True)
class Advice:
    candidates: list[Candidate]
    """The first is plain DDP."""
    chosen: Candidate


def advise(profiles: Sequence[Profile], link: Link, task: str, hosts: int) -> Advice:
    """Among the safe ways that are about as fast as the fastest of them, take the least risky."""
    candidates = [
        Candidate(own, own.step_seconds(link), task, quality.nearest_result(own.name, task, hosts))
        for own in profiles
    ]
    safe = [own for own in candidates if own.is_safe]
    longest = NEGLIGIBLE_GAIN * min(own.seconds for own in safe)
    fast = [own for own in safe if own.seconds <= longest]
    return Advice(candidates, min(fast, key=lambda own: own.risk))
