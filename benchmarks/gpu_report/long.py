"""The long part: quality at real size. Each table is filled seed by seed, as far as time allows."""

import contextlib
import itertools
import math
import statistics
from collections import defaultdict
from functools import partial
from pathlib import Path

from gpu_report.journal import Journal, UnfinishedError
from gpu_report.record import Row
from gpu_report.runner import PartRun
from paper import sizes
from paper.search import best_exponent

SEEDS = [1, 2, 3]
# PowerSGD sums its factors exactly, so its result does not depend on the number of hosts.
TEXT_RUNS = [
    *(("tight", hosts) for hosts in (2, 4, 8)),
    *((method, 2) for method in ("PowerSGD", "qsgd:bits=4", "hadamard:bits=2")),
]
NETWORKS = {"vgg11": "VGG-11", "resnet18": "ResNet-18"}
CONTENDERS = [sizes.DENSE, sizes.SPECTRAL[3], sizes.QSGD[4], sizes.TERNGRAD, sizes.DEFAULT]
_FIRST_EXPONENT = -3


def train_transformer(run: PartRun, folder: Path) -> None:
    journal = Journal(run, folder)
    found: dict[tuple[str, int], list[Row]] = {key: [] for key in TEXT_RUNS}
    for seed, (method, hosts) in itertools.product(_seeds(run), TEXT_RUNS):
        with contextlib.suppress(UnfinishedError):
            dense = journal.result("long_text", 1, method="dense", seed=seed)
            own = journal.result("long_text", hosts, method=method, seed=seed)
            found[method, hosts].append(own | {"gap": 100 * (own["loss"] / dense["loss"] - 1)})
    for (method, hosts), results in found.items():
        row: Row = {"method": method, "hosts": hosts, "seeds": _progress(run, results)}
        gaps = [result["gap"] for result in results]
        if gaps:
            row |= {"ratio": results[0]["ratio"], "gap": statistics.mean(gaps)}
        if len(gaps) > 1:
            row["error"] = statistics.stdev(gaps) / len(gaps) ** 0.5
        run.add_row(row)


def train_networks(run: PartRun, folder: Path) -> None:
    journal = Journal(run, folder)
    keys = [*itertools.product(NETWORKS, CONTENDERS)]
    found = defaultdict(list)
    for seed, (network, contender) in itertools.product(_seeds(run), keys):
        train = partial(journal.result, "long_images", 1, network=network, method=contender.method)
        with contextlib.suppress(UnfinishedError):
            exponent = _tuned(train) if run.machine.gpus else _FIRST_EXPONENT
            result = train(exponent=exponent, seed=seed)
            found[network, contender].append(result | {"step_size": f"2^{exponent}"})
    for network, contender in keys:
        results = found[network, contender]
        row: Row = {"model": NETWORKS[network], "method": contender.label}
        row["seeds"] = _progress(run, results)
        if results:
            row["step_size"], row["ratio"] = results[0]["step_size"], results[0]["ratio"]
            row["reached"] = sum(result["reached"] for result in results)
            row |= {key: _median_to_target(results, key) for key in ("steps", "megabytes")}
        run.add_row(row)


def _tuned(train: partial[Row]) -> int:
    """The worker makes a short run of seed 0."""
    return best_exponent(_FIRST_EXPONENT, lambda exponent: train(exponent=exponent, seed=0)["loss"])


def _median_to_target(results: list[Row], key: str) -> float | None:
    median = statistics.median(result[key] if result["reached"] else math.inf for result in results)
    return float(median) if math.isfinite(median) else None


def _seeds(run: PartRun) -> list[int]:
    return SEEDS if run.machine.gpus else SEEDS[:1]


def _progress(run: PartRun, results: list[Row]) -> str:
    return f"{len(results)} of {len(_seeds(run))}"
