"""The forecast as a picture: the steps on the user's link, and on links near it."""

from dataclasses import replace
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from atomo._cli.advise.choice import Advice
from atomo._cli.advise.forecast import Link
from atomo._cli.advise.report import milliseconds

_SPAN = 10  # The curves reach links that are so many times slower and faster.


def draw(advice: Advice, link: Link, megabits: float, title: str, path: Path) -> None:
    """`megabits` is the rate that the title gives, which may count the headers of packets."""
    heights = [0.8 + 0.3 * len(advice.candidates), 4.5]
    figure = Figure(figsize=(11, sum(heights) + 0.5), layout="constrained")
    figure.suptitle(title, wrap=True, parse_math=False)
    upper, lower = figure.subplots(2, height_ratios=heights)
    _bars(upper, advice)
    _curves(lower, advice, link, megabits)
    figure.savefig(path)


def _bars(axes: Axes, advice: Advice) -> None:
    for row, own in enumerate(advice.candidates):
        compute, coding = own.profile.compute_seconds, own.profile.coding_seconds
        axes.barh(row, own.seconds * 1e3, color=f"C{row}")
        axes.barh(row, (compute + coding) * 1e3, color="dimgrey")
        axes.barh(row, compute * 1e3, color="lightgrey")
        is_chosen = own is advice.chosen
        remark = ", recommended" if is_chosen else "" if own.is_safe else ", risks quality"
        text = f" {milliseconds(own.seconds)}{remark}"
        axes.text(own.seconds * 1e3, row, text, va="center", weight="bold" if is_chosen else None)
    labels = [own.profile.label for own in advice.candidates]
    axes.set_yticks(range(len(labels)), labels)
    axes.invert_yaxis()
    axes.set_xlim(0, 1.5e3 * max(own.seconds for own in advice.candidates))
    axes.set(title="A step on your link", xlabel="ms")
    parts = {"computing": "lightgrey", "coding": "dimgrey", "waiting, in colour": "C0"}
    patches = [Patch(color=colour, label=label) for label, colour in parts.items()]
    axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))


def _curves(axes: Axes, advice: Advice, link: Link, megabits: float) -> None:
    factors = [_SPAN ** (index / 50) for index in range(-50, 51)]
    links = [replace(link, bytes_a_second=link.bytes_a_second * factor) for factor in factors]
    for index, own in enumerate(advice.candidates):
        axes.semilogx(
            [megabits * factor for factor in factors],
            [own.profile.step_seconds(near) * 1e3 for near in links],
            "-" if own.is_safe else ":",
            color=f"C{index}",
            linewidth=3 if own is advice.chosen else 1.5,
            label=own.profile.label,
        )
        axes.plot(megabits, own.seconds * 1e3, "o", color=f"C{index}")
    axes.axvline(megabits, color="black", linewidth=1, zorder=0, label="your link")

    # Ways that are far slower than the chosen one may lie above the picture. The bars show them.
    times = [own.seconds * 1e3 for own in advice.candidates]
    least, most = min(times), min(max(times), 4e3 * advice.chosen.seconds)
    margin = 0.2 * (most - least) + 0.02 * least
    axes.set_ylim(max(0, least - margin), most + margin)
    axes.set_xlim(megabits / _SPAN, megabits * _SPAN)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(title="On slower and faster links", xlabel="Link, Mbit/s", ylabel="Step, ms")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
