"""Reads the results, and finds when each run reached an accuracy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median
from typing import Any

from links import bits_per_second, title_of
from paper import records

CHANCE = 10.0
_TITLES = {
    "resnet18": "ResNet-18",
    "resnet34": "ResNet-34",
    "vgg11": "VGG-11",
    "cifar10": "CIFAR-10",
    "svhn": "SVHN",
    "fashion": "Fashion-MNIST",
}

Run = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    settings: dict[str, Any]
    runs: list[Run]

    @property
    def title(self) -> str:
        job = self.settings["job"]
        return f"{_TITLES[job['model']]} of width {job['width']} on {_TITLES[job['data']]}"

    @property
    def link(self) -> str:
        return title_of(self.settings["link"])

    def of(self, label: str) -> list[Run]:
        return [run for run in self.runs if run["label"] == label]

    def final_accuracy(self, label: str) -> float:
        return fmean(run["curve"][-1][2] for run in self.of(label))

    @property
    def race_target(self) -> float:
        """A point below where the first contender, plain DDP, ends."""
        return round(self.final_accuracy(self.runs[0]["label"]) - 1, 1)

    def arrival(self, label: str, target: float) -> "Arrival":
        return arrival([run["curve"] for run in self.of(label)], target)


@dataclass(frozen=True)
class Outcomes:
    """Whatever has been run so far."""

    gradients: list[Experiment]
    splits: list[Experiment]
    trainings: list[Experiment]
    races: list[Experiment]


def load(folder: Path) -> Outcomes:
    def matching(pattern: str) -> list[Experiment]:
        stored = map(records.read, sorted(folder.glob(f"{pattern}.json")))
        return [Experiment(each["settings"], each["runs"]) for each in stored]

    def rate(race: Experiment) -> float:
        link = race.settings["link"]
        return bits_per_second(link) if link.endswith("bit") else math.inf

    if not any(folder.glob("*.json")):
        raise ValueError(f"{folder} holds no results; name a folder that `run` has written")
    races = sorted(matching("race-*"), key=rate)
    return Outcomes(matching("gradients"), matching("split"), matching("training-*"), races)


@dataclass(frozen=True)
class Arrival:
    seconds: float
    reached: bool
    """If not, the true time is longer than `seconds`, or never comes."""


def seconds_to(curve: Sequence[Sequence[float]], target: float) -> float:
    """When the line through the evaluations first meets the target, or infinity."""
    for (_, start, low), (_, end, high) in pairwise([(0, 0, CHANCE), *curve]):
        if high >= target:
            return start + (end - start) * (target - low) / (high - low)
    return math.inf


def arrival(curves: Sequence[Sequence[Sequence[float]]], target: float) -> Arrival:
    """The median over the seeds."""
    times = [seconds_to(curve, target) for curve in curves]
    if math.isfinite(median(times)):
        return Arrival(median(times), True)
    return Arrival(
        median(min(t, curve[-1][1]) for t, curve in zip(times, curves, strict=True)), False
    )
