"""The forecast as a table and as a plot."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from atomo._cli.advise.forecast import Link, Profile
from atomo._core.stats import aligned


def table(profiles: Sequence[Profile], link: Link) -> str:
    """A row for each profile, with its speed-up over the first."""
    plain = profiles[0].step_seconds(link)
    rows = [["method", "step, ms", "speed-up", "ratio", "variance"]]
    for profile in profiles:
        seconds = profile.step_seconds(link)
        variance = "-" if profile.variance is None else f"{profile.variance:.2g}"
        figures = [f"{seconds * 1e3:.1f}", f"{plain / seconds:.2f}", f"{profile.ratio:.1f}"]
        rows.append([profile.name, *figures, variance])
    return aligned(rows, "<>>>>")


def plot(profiles: Sequence[Profile], link: Link, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    megabits = link.bytes_a_second * 8e-6
    least, most = min(30, megabits / 2), max(30_000, megabits * 2)
    rates = [least * (most / least) ** (i / 100) for i in range(101)]
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for profile in profiles:
        links = (replace(link, bytes_a_second=rate / 8e-6) for rate in rates)
        times = [profile.step_seconds(own) * 1e3 for own in links]
        axes.loglog(rates, times, "--" if profile.variance is None else "-", label=profile.name)
    axes.axvline(megabits, color="grey", linewidth=1, label="this link")
    axes.set(title=title, xlabel="Link, Mbit/s", ylabel="Predicted step, ms")
    axes.legend()
    figure.savefig(path)
