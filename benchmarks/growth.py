"""Check that time and memory grow in proportion to a model, in bytes and in parameters.

Each cell has the larger model's figure, and its ratio to that of a model a tenth of the size. So
10 is proportional, and 100 is quadratic.
"""

import argparse
import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
import atomo.horovod as hvd
import launcher
import resnet
from hooks import flat, verified_error
from memory import resident_bytes
from report import print_table

COLUMNS = ["Register", "First step", "Step", "stats()", "state_dict()", "Load", "Added MB"]
MOST_RATIO = 30  # Leaves room for noise, and for caches, which hold more of the smaller model.
LEAST_FIGURE = 5.0  # In ms or MB. A ratio of smaller ones is noise.
QSGD = "qsgd:bits=4"
AUTO, BY_NAME, HOROVOD = "auto", f"{QSGD}, by name", f"{QSGD}, Horovod"
AUTO_STEPS = 14  # It has settled by then.

Figures = dict[str, float]


class Stacked(resnet.Replay):
    """For layers of one shape. A call into Python for each would outweigh their exchange."""

    def __init__(self, stored: list[torch.Tensor]) -> None:
        super().__init__(stored)
        self.plain = [*self.weights]
        self.whole = torch.stack(stored)

    def forward(self, *_: object) -> torch.Tensor:
        return (torch.stack(self.plain) * self.whole).sum()


def milliseconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The best of `repeats`, on the slower rank. As in timeit, Python collects no garbage."""
    seconds = torch.zeros(repeats)
    gc.disable()
    for repeat in range(repeats):
        dist.barrier()
        start = time.perf_counter()
        action()
        seconds[repeat] = time.perf_counter() - start
    gc.enable()
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return 1e3 * float(seconds.min())


def verify(contender: str, model: resnet.Replay, stats: atomo.Stats) -> None:
    if len(stats["layers"]) != len(model.stored) or not all(
        own["steps"] for own in stats["layers"]
    ):
        raise RuntimeError(f"{contender}: some layers did not pass through Atomo")
    if contender != AUTO and stats["payload_bytes"] >= stats["dense_bytes"]:
        raise RuntimeError(f"{contender}: nothing was compressed")
    method = QSGD if contender in (AUTO, BY_NAME, HOROVOD) else contender
    weights = [*model.weights]
    share = len(weights) // 10 + 1  # All at once would take more memory than the model.
    for first in range(0, len(weights), share):
        part = slice(first, first + share)
        exact = flat([*model.stored[part]]) / dist.get_world_size()
        dist.all_reduce(exact)
        verified_error(method, nn.ParameterList(weights[part]), exact)


def measure(contender: str, replay: resnet.Replay) -> Figures:
    model = replay if contender == HOROVOD else DistributedDataParallel(replay)
    state: Any = None

    def register() -> None:
        nonlocal state
        if contender == HOROVOD:
            plain = torch.optim.SGD(model.parameters())
            state = hvd.DistributedOptimizer(plain, model.named_parameters(), QSGD)
        elif contender == BY_NAME:
            state = atomo.register(model, overrides=dict.fromkeys(replay.state_dict(), QSGD))
        else:
            state = atomo.register(model, contender)

    def step(count: int = 1) -> None:
        for _ in range(count):
            model.zero_grad()
            model(None).backward()
            if contender == HOROVOD and state is not None:
                state.synchronize()

    milliseconds(step, 2)  # DDP settles its buckets.
    gc.collect()
    before = resident_bytes()
    figures = {"Register": milliseconds(register), "First step": milliseconds(step)}
    if contender == AUTO:
        figures["First step"] += milliseconds(lambda: step(AUTO_STEPS - 1))
    figures["Step"] = milliseconds(step, 3)
    figures["Added MB"] = (resident_bytes() - before) / 1e6
    figures["stats()"] = milliseconds(state.stats, 3)
    verify(contender, replay, state.stats())
    if contender != HOROVOD:
        figures["state_dict()"] = milliseconds(state.state_dict, 2)
        saved = state.state_dict()
        figures["Load"] = milliseconds(lambda: state.load_state_dict(saved), 2)
    return figures


def models(name: str) -> Iterator[resnet.Replay]:
    """The smaller one, and then the larger."""
    if name == "tiny":
        generator = torch.Generator().manual_seed(dist.get_rank())
        for count in (1_000, 10_000):
            yield Stacked([*torch.randn(count, 16, 16, generator=generator)])
        return
    stored = resnet.gradients(seed=dist.get_rank())
    yield resnet.Replay(stored)
    yield resnet.Replay(
        10 * stored if name == "deep" else [torch.cat(10 * [own]) for own in stored]
    )


CASES = {
    "deep": ("Ten ResNet-18s end to end", [QSGD, "lowrank:rank=4"]),
    "wide": ("ResNet-18 with ten times the rows in each layer", [QSGD, "spectral:s=3"]),
    "tiny": ("10,000 parameters of 16x16", [QSGD, "lowrank:rank=4", AUTO, BY_NAME, HOROVOD]),
}


def compare(name: str, contender: str, too_steep: list[str]) -> list[str]:
    small, large = (measure(contender, model) for model in models(name))
    cells = dict.fromkeys(COLUMNS, "")
    for column, figure in large.items():
        cells[column] = f"{figure:,.0f}" if figure >= 10 else f"{figure:.1f}"
        if figure >= LEAST_FIGURE and small[column] > 0:
            cells[column] += f" ({figure / small[column]:.1f})"
            if figure > MOST_RATIO * small[column]:
                too_steep.append(f"{name}, {contender}: {column}")
    return [contender, *cells.values()]


def compare_all(names: list[str]) -> None:
    launcher.join()
    hvd.init()
    too_steep: list[str] = []
    for name in names:
        title, contenders = CASES[name]
        rows = [compare(name, contender, too_steep) for contender in contenders]
        if dist.get_rank() == 0:
            print(f"\n{title}: ms or MB (over the same at a tenth of the size)")
            print_table(["", *COLUMNS], rows)
    dist.barrier()
    if too_steep:
        sys.exit(f"These grow more than {MOST_RATIO} times: {'; '.join(too_steep)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=[*CASES], default=[*CASES])
    options = parser.parse_args()
    launcher.run_at_each(["100gbit"], lambda: compare_all(options.models))


if __name__ == "__main__":
    main()
