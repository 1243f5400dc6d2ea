"""Accuracy against time. The contenders take turns, so the machine's drift falls on all alike."""

import io
import math
from pathlib import Path
from typing import Any

import torch

from files import write_whole
from paper import tuning
from paper.learner import Learner
from paper.records import Record, require_same_settings, rounded
from paper.sizes import Contender, Training
from paper.world import World


class _Run:
    """One contender from one seed. It is saved after each turn, and goes on to the same bits."""

    def __init__(
        self,
        world: World,
        training: Training,
        record: Record,
        contender: Contender,
        seed: int,
        step_size: float,
    ) -> None:
        self._world, self._training, self._record = world, training, record
        self._contender, self._seed, self._step_size = contender, seed, step_size
        self._learner = Learner(world, training.job, seed)
        self._curve: list[list[float]] = []  # Steps, seconds and accuracy.
        self._settings = record.settings | {"step_size": step_size}
        name = f"{training.job.name}-{contender.method}-{contender.exchange}-{seed}"
        self._path = world.results / "checkpoints" / f"{name.replace(':', '-')}.pt"
        if saved := world.from_first(lambda: _load(self._path, self._settings)):
            self._learner.weights.copy_(saved["weights"])
            self._learner.seconds, self._learner.payload_bytes = saved["totals"]
            self._curve = saved["curve"]

    def take_turn(self) -> bool:
        """Return whether the run goes on."""
        training, learner = self._training, self._learner
        first = int(self._curve[-1][0]) if self._curve else 0
        last = min(first + training.steps_a_turn, training.most_steps)
        losses = learner.train(self._contender, self._step_size, range(first, last))
        accuracy = learner.accuracy(training.test_images)
        self._curve.append([last, rounded(learner.seconds), rounded(accuracy)])
        self._world.say(
            f"seed {self._seed}, step {last}/{training.most_steps}, {self._contender.label}: "
            f"{accuracy:.1f}% after {learner.seconds:.1f} s"
        )
        diverged = not math.isfinite(losses[-1])
        if diverged or last == training.most_steps or accuracy >= training.targets[-1]:
            self._finish(last, diverged)
            return False
        self._world.from_first(self._save)
        return True

    def _save(self) -> None:
        state = {
            "settings": self._settings,
            "weights": self._learner.weights,
            "totals": [self._learner.seconds, self._learner.payload_bytes],
            "curve": self._curve,
        }
        torch.save(state, content := io.BytesIO())
        write_whole(self._path, content.getvalue())

    def _finish(self, steps: int, diverged: bool) -> None:
        self._record.add(
            **vars(self._contender),
            seed=self._seed,
            step_size=self._step_size,
            ratio=rounded(steps * self._learner.gradient.nbytes / self._learner.payload_bytes),
            diverged=diverged,
            curve=self._curve,
        )
        self._world.from_first(lambda: self._path.unlink(missing_ok=True))


def _load(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    if not path.exists():
        return None
    saved: dict[str, Any] = torch.load(path, weights_only=True)
    require_same_settings(path, saved["settings"], settings)
    return saved


def run(world: World, training: Training, seeds: list[int]) -> None:
    step_sizes = tuning.step_sizes(world, training)
    kept = ("job", "workers", "most_steps", "steps_a_turn", "test_images", "targets")
    settings = {name: getattr(training, name) for name in kept}
    record = world.record(f"training-{training.job.name}", **settings, link=world.link)
    for seed in seeds:
        going = [
            _Run(world, training, record, contender, seed, step_size)
            for contender, step_size in step_sizes.items()
            if not record.find(**vars(contender), seed=seed)
        ]
        while going:
            going = [run for run in going if run.take_turn()]
