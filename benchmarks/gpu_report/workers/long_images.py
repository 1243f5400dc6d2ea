"""One run of one of the paper's networks, whose workers take turns in one process.

Each worker's gradient is coded and decoded alone, so their mean is what the paper's server gets.
The run is saved at each evaluation, and goes on from there.
"""

import hashlib
import io
import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy, pad

import atomo
from files import write_whole
from gpu_report import BUILD, pack
from gpu_report.record import Row
from gpu_report.workers import rank
from paper.data import Data
from paper.models import MODELS

TUNING_SEED = 0
_WORKER_BATCH = 32


@dataclass(frozen=True)
class Size:
    width: int = 64
    workers: int = 16
    steps_a_turn: int = 25
    tuning_turns: int = 3
    most_turns: int = 80
    target: float = 0.85


REHEARSAL = Size(width=8, workers=2, steps_a_turn=3, most_turns=2, target=0.12)


class Run:
    def __init__(
        self, size: Size, data: Data, model: nn.Module, method: str, exponent: int, seed: int
    ) -> None:
        self._size, self._data, self._model = size, data, model
        self._method, self._exponent, self._seed = method, exponent, seed
        self._weights = dict(model.named_parameters())
        self._device = next(model.parameters()).device
        for module in model.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.momentum = 1.0  # Evaluations take the statistics afresh.

    def finish(self, checkpoint: Path) -> Row:
        """The loss is the last turn's mean, and the bytes are those that one worker sends."""
        size, tuning = self._size, self._seed == TUNING_SEED
        turns = sent = 0
        if checkpoint.exists():
            weights, turns, sent = torch.load(checkpoint, map_location="cpu", weights_only=True)
            self._model.load_state_dict(weights)
        while True:
            steps = range(turns * size.steps_a_turn, (turns + 1) * size.steps_a_turn)
            turns += 1
            sent += len(steps) * self._payload_bytes(steps.start)
            loss = self._train(steps)
            reached = not tuning and self._accuracy() >= size.target
            last = size.tuning_turns if tuning else size.most_turns
            if reached or turns == last or not math.isfinite(loss):
                break
            torch.save((self._model.state_dict(), turns, sent), content := io.BytesIO())
            write_whole(checkpoint, content.getvalue())
        checkpoint.unlink(missing_ok=True)
        dense = steps.stop * sum(weight.nbytes for weight in self._weights.values())
        row = {"loss": loss, "reached": reached, "steps": steps.stop}
        return row | {"megabytes": sent / 1e6, "ratio": dense / sent}

    def _batches(self, step: int) -> list[tuple[torch.Tensor, torch.Tensor]]:
        batch = self._data.training_batch(self._seed, step, self._size.workers * _WORKER_BATCH)
        images, labels = (part.to(self._device).split(_WORKER_BATCH) for part in batch)
        return [*zip(images, labels, strict=True)]

    def _gradients(self, loss: torch.Tensor) -> dict[str, torch.Tensor]:
        found = torch.autograd.grad(loss, [*self._weights.values()])
        return {name: each.contiguous() for name, each in zip(self._weights, found, strict=True)}

    def _payload_bytes(self, step: int) -> int:
        images, labels = self._batches(step)[0]
        reducer = atomo.Reducer(self._method, seed=step)
        reducer.all_reduce(self._gradients(cross_entropy(self._model(images), labels)))
        return int(reducer.stats()["payload_bytes"])

    def _train(self, steps: range) -> float:
        # These two options change the bytes and not the variance, and would code on the host.
        method = self._method.replace(",draw=independent", "").replace(",coding=elias", "")
        seed = self._seed << 32 | steps.start
        reducer = atomo.Reducer(method, seed=seed, compare_every_call=False)
        weights = [weight.detach() for weight in self._weights.values()]
        losses = []
        for step in steps:
            total = [torch.zeros_like(weight) for weight in weights]
            for images, labels in self._batches(step):
                loss = cross_entropy(self._model(images), labels)
                losses.append(loss.detach())
                reducer.all_reduce(gradients := self._gradients(loss))
                torch._foreach_add_(total, [*gradients.values()])
            torch._foreach_add_(weights, total, alpha=-(2.0**self._exponent) / self._size.workers)
        return float(torch.stack(losses).mean())

    @torch.no_grad()
    def _accuracy(self) -> float:
        self._model(self._data.training_batch(0, 0, 256)[0].to(self._device))
        images, labels = self._data.test_batch(slice(None))
        self._model.eval()
        guesses = [self._model(part.to(self._device)).argmax(1) for part in images.split(250)]
        self._model.train()
        return float((torch.cat(guesses).cpu() == labels).float().mean())


def main() -> None:
    settings = json.loads(sys.argv[2])
    splits = torch.load(pack.IMAGES, weights_only=True)
    data = Data(*((pad(splits[name][0], [2] * 4), splits[name][1]) for name in ("train", "test")))
    name = hashlib.sha256(" ".join(sys.argv[1:]).encode()).hexdigest()[:16]
    with rank.joined() as device:
        size = Size() if device.type == "cuda" else REHEARSAL
        torch.manual_seed(settings["seed"])
        model = MODELS[settings.pop("network")](size.width, data.channels).to(device)
        rank.report(Run(size, data, model, **settings).finish(BUILD / "checkpoints" / f"{name}.pt"))


if __name__ == "__main__":
    main()
