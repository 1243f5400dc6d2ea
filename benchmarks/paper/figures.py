"""The results as pictures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper.outcomes import CHANCE, Experiment, Outcomes, Run, seconds_to
from paper.sizes import DEFAULT, DENSE, QSGD, SPECTRAL, TERNGRAD
from paper.tables import PARTS, exchange_seconds

_BLUES, _ORANGES = colormaps["Blues"], colormaps["Oranges"]
_COLOURS: dict[str, Any] = {
    DENSE.label: "black",
    **{own.label: _BLUES(0.4 + 0.2 * i) for i, own in enumerate(SPECTRAL.values())},
    **{own.label: _ORANGES(0.3 + 0.2 * i) for i, own in enumerate(QSGD.values())},
    TERNGRAD.label: "tab:green",
    DEFAULT.label: "tab:purple",
}


def draw(found: Outcomes, out: Path) -> None:
    pictures: dict[str, tuple[Callable[[list[Experiment]], Figure], list[Experiment]]] = {
        "spectrum": (_spectrum, found.gradients),
        "variance": (_variance, found.gradients),
        "split": (_split, found.splits),
        "accuracy": (_accuracy, found.trainings),
        "race": (_race, found.races),
    }
    for name, (picture, experiments) in pictures.items():
        if experiments:
            picture(experiments).savefig(out / f"{name}.png", dpi=100)


def _panels(count: int, height: float = 3.6, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(10, 3 * count), height), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False, **sharing)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)


def _spectrum(gradients: list[Experiment]) -> Figure:
    figure, panels = _panels(2, sharey=True)
    layers = gradients[0].runs[0]["layers"]
    folds = {
        "singular_values": "As the paper folds it: [xy/2, 18]",
        "singular_values_as_rows": "As rows: [x, 9y]",
    }
    for axes, (key, title) in zip(panels, folds.items(), strict=True):
        for index in range(len(layers) % 4 + 1, len(layers), 4):
            x, y, *_ = layers[index]["shape"]
            values = layers[index][key]
            axes.plot(
                range(1, len(values) + 1), values, ".-", label=f"Layer {index + 1}, {x}×{y}×3×3"
            )
        axes.set(title=title, xlabel="Rank", ylim=(0, 1.05))
        axes.locator_params(axis="x", integer=True)
    panels[0].set_ylabel("Singular value, over the largest")
    _legend(figure, panels[0])
    return figure


def _variance(gradients: list[Experiment]) -> Figure:
    figure, (left, right) = _panels(2)
    layers = gradients[0].runs[0]["layers"]
    places = range(1, len(layers) + 1)
    for shift, key, label in ((-0.2, "spectral", "Spectral"), (0.2, "entry", "Entry-wise")):
        heights = [layer[key]["variance"] for layer in layers]
        left.bar([place + shift for place in places], heights, 0.4, label=label)
    left.set(title="At equal bytes", ylabel="Variance, over the squared norm")
    measured = [
        (1 + own["spectral"]["variance"]) / (1 + own["entry"]["variance"]) for own in layers
    ]
    condition = [layer["condition"] for layer in layers]
    right.plot(
        places,
        condition,
        "s-",
        color="grey",
        label=r"The paper's $(n+m)\,\|X\|_*^2\,/\,\|X\|_{1,1}^2$",
    )
    right.plot(
        places,
        [own / 2 for own in condition],
        ":",
        color="grey",
        label="The same, with an index for each entry",
    )
    right.plot(places, measured, "o-", color="black", label="Measured")
    right.axhline(1, color="tab:red", linewidth=1)
    right.set(title="Below 1, spectral wins", ylabel="Second moment: spectral / entry-wise")
    right.set_ylim(0, 1.5 * max(condition))
    left.margins(y=0.2)
    for axes in (left, right):
        axes.set(xlabel="3×3 convolution", xticks=places[::2])
        axes.legend(frameon=False, loc="upper left", ncols=2 if axes is left else 1)
    return figure


def _split(splits: list[Experiment]) -> Figure:
    served = [run for run in splits[0].runs if run["exchange"] == "server"]
    counts = sorted({run["workers"] for run in served})
    figure, panels = _panels(len(counts), sharey=True, sharex=True)
    for axes, workers in zip(panels, counts, strict=True):
        runs = [run for run in served if run["workers"] == workers]
        labels, ends = [run["label"] for run in runs], [0.0] * len(runs)
        modelled = runs[0]["shares_cores"]
        for part in PARTS:
            widths = [run[part] for run in runs]
            hatch = "///" if modelled and part == "compute" else None
            axes.barh(labels, widths, left=ends, label=part.capitalize(), hatch=hatch)
            ends = [end + width for end, width in zip(ends, widths, strict=True)]
        steps = [run["compute_elapsed"] + exchange_seconds(run) for run in runs]
        axes.plot(steps, labels, "k|", markersize=14, label="Measured step")
        note = "\nmodelled" if modelled else "\nmeasured"
        axes.set(title=f"{workers} workers{note}", xlabel="Seconds")
    panels[0].invert_yaxis()
    _legend(figure, panels[0])
    return figure


def _plot_median_run(axes: Axes, runs: list[Run], target: float, **style: Any) -> None:
    ranked = sorted(runs, key=lambda run: seconds_to(run["curve"], target))
    _, seconds, accuracy = zip((0, 0, CHANCE), *ranked[len(ranked) // 2]["curve"], strict=True)
    axes.plot(seconds, accuracy, label=runs[0]["label"], **style)


def _accuracy(trainings: list[Experiment]) -> Figure:
    figure, panels = _panels(len(trainings), height=4.2)
    for axes, training in zip(panels, trainings, strict=True):
        targets = training.settings["targets"]
        for label, colour in _COLOURS.items():
            if runs := training.of(label):
                _plot_median_run(axes, runs, targets[-1], color=colour)
        for target in targets:
            axes.axhline(target, color="grey", linewidth=0.5, zorder=0)
        axes.set(xlabel="Seconds", ylabel="Test accuracy, %", xlim=(0, None))
        axes.set_title(training.title, fontsize="medium")
    _legend(figure, panels[0])
    return figure


def _race(races: list[Experiment]) -> Figure:
    figure, panels = _panels(len(races), sharey=True)
    for axes, race in zip(panels, races, strict=True):
        target = races[0].race_target
        for label in dict.fromkeys(run["label"] for run in race.runs):
            _plot_median_run(axes, race.of(label), target, linestyle="--" if " " in label else "-")
        axes.axhline(target, color="grey", linewidth=0.5, zorder=0)
        axes.set(title=race.link, xlabel="Seconds", xlim=(0, None), ylim=(target - 12, target + 3))
    panels[0].set_ylabel("Test accuracy, %")
    _legend(figure, panels[0])
    return figure
