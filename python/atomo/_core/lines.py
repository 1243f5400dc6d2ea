"""The words of the report."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from atomo._core.settings import is_auto, is_dense
from atomo._core.stats import LayerStats, Stats, coding_seconds, saving_between_hosts
from atomo._loader import native


@dataclass
class Subject:
    """What a front end knows about the thing that it compresses."""

    name: str
    ranks: int
    hosts: int = 1
    """There are at least so many. A stage of hybrid sharding sees only some of them."""
    method: str = "dense"
    """The line names this if there are no layers, as when a `Reducer` has forgotten them all."""
    warmup_steps: int = 0
    asks_for_dense: bool = False
    has_steps: bool = True
    """The backend sees neither steps nor layers, but only sums."""
    also_exact: Sequence[str] = ()
    remark: str = ""


def start_line(
    subject: Subject, layers: Sequence[LayerStats], links: Sequence[native.LinkFacts]
) -> str:
    """Each layer has its declared method, and not the one that a warm-up puts in force."""
    lossy = [own for own in layers if not is_dense(own["method"])]
    # A method may bring another for its biases, which the user has not named.
    named = [own for own in lossy if len(own["shape"]) > 1] or lossy
    methods = dict.fromkeys(own["method"] for own in named) if layers else [subject.method]
    hosts = max(subject.hosts, *(link.hosts for link in links))
    exact = [_exact_tensors(subject, layers) if subject.has_steps else "", *subject.also_exact]
    if any(link.has_two_levels for link in links):
        exact.append("the sums within a host")
    if subject.warmup_steps:
        exact.append(f"the first {_counted(subject.warmup_steps, 'step')}")
    return (
        f"Atomo compresses {subject.name} by {' and '.join(methods) or 'dense'}, among "
        f"{_counted(subject.ranks, 'rank')} on {_counted(hosts, 'host')}. "
        f"Exact: {'; '.join(filter(None, exact)) or 'nothing'}. {subject.remark}"
    ).rstrip()


def _exact_tensors(subject: Subject, layers: Sequence[LayerStats]) -> str:
    count = exact_bytes = all_bytes = 0
    reasons = set()
    for layer in layers:
        like = torch.empty(layer["shape"], dtype=getattr(torch, layer["dtype"]), device="meta")
        all_bytes += like.nbytes
        if reason := _reason_to_stay_exact(subject, layer["method"], like):
            count, exact_bytes = count + 1, exact_bytes + like.nbytes
            reasons.add(reason)
    if not count:
        return ""
    share = float(f"{100 * exact_bytes / max(all_bytes, 1):.2g}")
    return (
        f"{count} of {_counted(len(layers), 'tensor')}, with {share:g}% of the bytes "
        f"({', '.join(sorted(reasons))})"
    )


def _reason_to_stay_exact(subject: Subject, method: str, like: torch.Tensor) -> str | None:
    if is_dense(method):
        return "dense as asked" if subject.asks_for_dense and like.dim() > 1 else "biases and norms"
    if like.dim() < 2 or is_auto(method):
        return None
    payload_bytes, _ = native.plan(method, like, native.Role.PARAMETER, 2)
    return "too small to gain" if payload_bytes >= like.nbytes else None


def totals_line(subject: Subject, stats: Stats, settled: Stats | None, is_over: bool) -> str:
    """A step's times are means since `settled`, which leaves out the slow first steps."""
    if subject.has_steps:
        amount = _counted(stats["steps"], "step")
    else:
        amount = f"{sum(layer['steps'] for layer in stats['layers']):,}"
    saving = saving_between_hosts(stats) or (
        "Nothing crossed between hosts, and coding made the bytes "
        f"{stats['dense_bytes'] / max(stats['payload_bytes'], 1):.1f}x fewer"
    )
    opening = "Atomo exchanged" if is_over else "So far, Atomo has exchanged"
    return f"{opening} {amount} of {subject.name}. {saving}. {_times(subject, stats, settled)}."


def _times(subject: Subject, stats: Stats, settled: Stats | None) -> str:
    coding, wait, steps = coding_seconds(stats), stats.get("wait_seconds"), stats["steps"]
    if not subject.has_steps:
        return f"Coding took {_time(coding)}{_waited('the steps ', wait, 1)}"
    if settled is not None and settled["steps"] < steps:
        coding, steps = coding - coding_seconds(settled), steps - settled["steps"]
        wait = None if wait is None else wait - settled.get("wait_seconds", 0)
    return f"A step spent {_time(coding / steps)} coding{_waited('', wait, steps)}"


def _waited(who: str, wait: float | None, steps: int) -> str:
    return "" if wait is None else f", and {who}still waited {_time(wait / steps)} for the exchange"


def not_paying_line(subject: Subject, cost_over_dense: float, seconds_a_byte: float) -> str:
    return (
        f"Atomo is not paying for {subject.name}: the link moves {8e-9 / seconds_a_byte:.3g} "
        f"Gbit/s, and at that speed coding and transfers take {cost_over_dense:.1f}x the time of a "
        "dense ring. Train without Atomo, or let `atomo advise` look for a faster method."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _time(seconds: float) -> str:
    return f"{seconds:,.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
