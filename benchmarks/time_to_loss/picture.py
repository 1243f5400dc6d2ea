"""Draws the loss against time."""

from pathlib import Path

from matplotlib.figure import Figure

import links
from time_to_loss.results import PEERS, Run, by_contender


def draw(runs: list[Run], picture: Path) -> None:
    """Every seed has a line, and that of the median time is the heavy one."""
    settings = runs[0].settings
    figure = Figure(figsize=(8, 3.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    for index, (name, own) in enumerate(by_contender(runs).items()):
        median = sorted(own, key=lambda run: run.arrival().seconds)[len(own) // 2]
        for run in own:
            _, seconds, losses = zip(*run.curve, strict=True)
            style = "--" if name in PEERS else "-"
            (line,) = axes.plot(seconds, losses, style, color=f"C{index}", lw=0.8, alpha=0.4)
            if run is median:
                line.set(label=name if name in PEERS else f"Atomo, {name}", lw=2.2, alpha=1)
    axes.axhline(settings.target, color="grey", linewidth=1)
    hosts = " + ".join(map(str, settings.hosts))
    rate = links.title_of(settings.rate)
    axes.set_title(f"Fine-tuning distilgpt2 on {hosts} CPU ranks, {rate} between hosts")
    axes.set(xlabel="Seconds of training", ylabel="Held-out loss", xlim=(0, None))
    axes.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
