"""The results as Markdown tables."""

import math
from statistics import fmean

from paper import claims
from paper.outcomes import Arrival, Experiment, Outcomes, Run, seconds_to
from paper.sizes import CONTENDERS, DENSE, PEER_EXCHANGES
from tabular import table

PARTS = ("compute", "encode", "communicate", "decode")


def all_of(found: Outcomes) -> dict[str, str]:
    """By title."""
    tables = {}
    if found.races:
        tables[f"Seconds to {found.races[0].race_target}%, two DDP ranks"] = _race(found.races)
    if rows := claims.rows(found.trainings):
        tables["The paper's claims"] = table(claims.HEADER, rows)
    for training in found.trainings:
        if training.of(DENSE.label):
            tables[f"Seconds to an accuracy: {training.title}, {training.link}"] = _speed_ups(
                training
            )
    for split in found.splits:
        tables[f"Milliseconds a step: {split.title}, {split.link}"] = _split(split)
        tables["Milliseconds an exchange, coding included"] = _exchanges(split)
    return tables


def _time(own: Arrival, baseline: Arrival) -> str:
    if not own.reached:
        return f"Not by {own.seconds:.0f}"
    if own == baseline:
        return f"{own.seconds:.1f}"
    bound = "" if baseline.reached else "over "
    return f"{own.seconds:.1f} ({bound}{baseline.seconds / own.seconds:.2f}×)"


def _race(races: list[Experiment]) -> str:
    target = races[0].race_target
    labels = [*dict.fromkeys(run["label"] for run in races[0].runs)]
    rows = []
    for label in labels:
        times = [
            _time(race.arrival(label, target), race.arrival(labels[0], target))
            if race.of(label)
            else ""
            for race in races
        ]
        final = races[0].final_accuracy(label)
        rows.append([label if " " in label else f"`{label}`", *times, f"{final:.1f}"])
    return table(["", *(race.link for race in races), "Final accuracy, %"], rows)


def _speed_ups(training: Experiment) -> str:
    targets = training.settings["targets"]
    rows = []
    for label in (contender.label for contender in CONTENDERS):
        if not (runs := training.of(label)):
            continue
        step = fmean(run["curve"][-1][1] / run["curve"][-1][0] for run in runs)
        last = [seconds_to(run["curve"], targets[-1]) for run in runs]
        rows.append(
            [
                label,
                f"2^{math.log2(runs[0]['step_size']):.0f}".replace("-", "−"),
                f"{fmean(run['ratio'] for run in runs):.1f}",
                f"{1e3 * step:.0f}",
                *(
                    _time(training.arrival(label, t), training.arrival(DENSE.label, t))
                    for t in targets
                ),
                ", ".join(f"{seconds:.0f}" if seconds < math.inf else "–" for seconds in last),
            ]
        )
    header = ["", "Step size", "Ratio", "ms a step", *(f"{target}%" for target in targets)]
    return table([*header, f"{targets[-1]}%, by seed"], rows)


def exchange_seconds(run: Run) -> float:
    return float(run["encode"] + run["communicate"] + run["decode"])


def _split(split: Experiment) -> str:
    rows = []
    for run in split.runs:
        if run["exchange"] == "server":
            measured = run["compute_elapsed"] + exchange_seconds(run)
            modelled = run["compute"] + exchange_seconds(run)
            rows.append(
                [
                    str(run["workers"]),
                    run["label"],
                    *(f"{1e3 * run[part]:.{1 if part.endswith('code') else 0}f}" for part in PARTS),
                    f"{1e3 * measured:.0f}",
                    f"{1e3 * modelled:.0f}" if run["shares_cores"] else "",
                ]
            )
    header = ["Workers", "", *map(str.capitalize, PARTS), "Step, measured", "Step, modelled"]
    return table(header, rows)


def _exchanges(split: Experiment) -> str:
    counts = sorted({run["workers"] for run in split.runs})
    cells = {(r["method"], r["exchange"], r["workers"]): exchange_seconds(r) for r in split.runs}
    rows = []
    for method in dict.fromkeys(run["method"] for run in split.runs if run["exchange"] != "server"):
        for exchange in ("server", *PEER_EXCHANGES):
            times = [cells.get((method, exchange, workers)) for workers in counts]
            shown = ["" if seconds is None else f"{1e3 * seconds:.0f}" for seconds in times]
            rows.append([f"`{method}`", exchange, *shown])
    return table(["Method", "Exchange", *(f"{count} workers" for count in counts)], rows)
