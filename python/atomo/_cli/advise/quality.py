"""What the methods cost in quality in the project's benchmarks.

tests/python/test_advise.py holds these figures to benchmarks/results/quality.jsonl.
"""

import math
from typing import NamedTuple

from torch import nn

from atomo._core.settings import canonical_method


class Task(NamedTuple):
    title: str
    measure: str
    """This is "loss", whose gap is in per cent, or "accuracy", whose gap is in points."""
    safe_variance: float
    """A method that was not measured is recommended only within this variance."""


# 0.15 is `auto`'s default bound. Under Muon, the 0.03 of qsgd:bits=4 already costs 1%.
TASKS = {
    "transformer": Task("a transformer under AdamW", "loss", 0.15),
    "muon": Task("a transformer under Muon", "loss", 0.01),
    "fine-tune": Task("fine-tuning distilgpt2", "loss", 0.15),
    "cnn": Task("a CNN under SGD", "accuracy", 0.15),
}


class Result(NamedTuple):
    task: str
    method: str
    hosts: int
    gap: float
    """How far its loss or accuracy lay above that of dense training."""
    seeds: int

    @property
    def cost(self) -> float:
        return self.gap if TASKS[self.task].measure == "loss" else -self.gap

    @property
    def figure(self) -> str:
        return f"{self.gap:+.2f}{'%' if TASKS[self.task].measure == 'loss' else ' points'}"


RESULTS = [
    Result("transformer", "qsgd:bits=4", 2, 0.02, 1),
    Result("transformer", "hadamard:bits=2", 2, -0.01, 1),
    Result("transformer", "tight", 2, 0.05, 3),
    Result("transformer", "tight", 4, 0.39, 3),
    Result("transformer", "tight", 8, 0.43, 3),
    Result("transformer", "lowrank:rank=4", 4, 9.45, 1),
    Result("transformer", "lowrank:rank=4,exchange=allgather", 4, 5.96, 1),
    Result("muon", "qsgd:bits=4", 2, 1.00, 1),
    Result("muon", "hadamard:bits=2", 2, 2.09, 1),
    Result("muon", "tight", 2, 0.35, 3),
    Result("fine-tune", "tight", 2, 0.08, 3),
    Result("cnn", "qsgd:bits=4", 2, -0.01, 1),
    Result("cnn", "hadamard:bits=2", 2, -0.02, 1),
    Result("cnn", "tight", 2, 0.09, 3),
    Result("cnn", "tight", 4, -0.09, 3),
    Result("cnn", "tight", 8, -0.22, 3),
    Result("cnn", "lowrank:rank=4", 2, 0.00, 1),
    Result("cnn", "spectral:s=3", 2, -0.43, 1),  # This is the run of scripts/demo.
]


def usual_spelling(method: str) -> str:
    """The method as the results and the manual spell it, or else in its canonical form."""
    canonical = canonical_method(method)
    usual = (own.method for own in RESULTS if canonical_method(own.method) == canonical)
    return next(usual, canonical)


def nearest_result(method: str, task: str, hosts: int) -> Result | None:
    """The method's result on the number of hosts that is nearest to `hosts`, if it has any."""
    results = [own for own in RESULTS if (own.method, own.task) == (method, task)]
    return min(results, key=lambda own: abs(math.log(own.hosts / hosts)), default=None)


def task_like(model: nn.Module) -> str:
    """A model counts as a CNN if most of its weights are those of convolutions."""
    # Dimensions would not tell, since a mixture of experts stacks its matrices.
    kinds = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d, nn.ConvTranspose3d)
    filters = nn.ModuleList(module for module in model.modules() if isinstance(module, kinds))
    in_filters, in_all = (
        sum(own.numel() for own in part.parameters()) for part in (filters, model)
    )
    return "cnn" if 2 * in_filters > in_all else "transformer"
