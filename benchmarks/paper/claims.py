"""The paper's claims, set against the training runs."""

from collections.abc import Iterable

from paper.outcomes import Arrival, Experiment
from paper.sizes import QSGD, SPECTRAL, TERNGRAD, Contender

HEADER = ["Claim", "The paper", "Here", "Holds"]


def rows(trainings: list[Experiment]) -> list[list[str]]:
    """None, until some network has a run of every contender that they name."""
    needed = [*SPECTRAL.values(), *QSGD.values(), TERNGRAD]
    complete = [own for own in trainings if all(own.of(each.label) for each in needed)]
    if not complete:
        return []
    return [
        _faster_than(complete, "QSGD", QSGD.values(), 2),
        _faster_than(complete, "TernGrad", [TERNGRAD], 3),
        _best_budget(complete),
    ]


def _first(training: Experiment, contenders: Iterable[Contender], target: float) -> Arrival:
    arrivals = [training.arrival(contender.label, target) for contender in contenders]
    return min(arrivals, key=lambda arrival: (not arrival.reached, arrival.seconds))


def _faster_than(
    trainings: list[Experiment], name: str, peers: Iterable[Contender], claimed: float
) -> list[str]:
    """The best budget against the best of the peers, at each target of each network."""
    gains = []
    for training in trainings:
        for target in training.settings["targets"]:
            ours, theirs = (
                _first(training, SPECTRAL.values(), target),
                _first(training, peers, target),
            )
            if ours.reached:
                gains.append((theirs.seconds / ours.seconds, theirs.reached))
    claim = [f"Spectral arrives before {name}", f"Up to {claimed}×"]
    if not gains:
        return [*claim, "Spectral reached no target", "No"]
    least, most = (
        f"{'' if exact else 'over '}{gain:.2f}×" for gain, exact in (min(gains), max(gains))
    )
    if max(gains)[0] >= claimed:
        verdict = "Yes"
    else:
        verdict = "No" if all(exact for _, exact in gains) else "Not shown"
    return [*claim, f"From {least} to {most}", verdict]


def _best_budget(trainings: list[Experiment]) -> list[str]:
    best = {}
    for training in trainings:
        for target in training.settings["targets"]:  # The highest that was reached counts.
            arrivals = {s: training.arrival(own.label, target) for s, own in SPECTRAL.items()}
            if reached := {s: own.seconds for s, own in arrivals.items() if own.reached}:
                best[training.title] = min(reached, key=reached.__getitem__)
    agree = [s in (3, 4) for s in best.values()]
    verdict = "No" if not any(agree) else "Yes" if all(agree) else "In part"
    here = "; ".join(f"{s} for {title}" for title, s in best.items())
    return ["The best budget s", "3 or 4", here or "Spectral reached no target", verdict]
