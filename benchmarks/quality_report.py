"""The quality benchmark's tables and plot."""

import statistics
from pathlib import Path
from typing import NamedTuple

import quality_power_sgd as power_sgd
from quality_results import DENSE, Key, Runs, baseline
from quality_tasks import TASKS
from report import print_table


class Cell(NamedTuple):
    wire_ratio: float
    gap: float
    error: float | None  # One seed gives no standard error.
    seeds: int

    def __str__(self) -> str:
        error = "" if self.error is None else f" ± {self.error:.2f}"
        return f"{self.wire_ratio:.1f}×, {self.gap:+.2f}{error} (n={self.seeds})"


class Report:
    """Shows the runs of `shown`, in their order, against the dense ones among all `runs`."""

    def __init__(self, runs: Runs, shown: list[Key]) -> None:
        self._runs, self._shown = runs, shown
        self._tasks = [*dict.fromkeys(key.task for key in shown)]
        self._methods = [*dict.fromkeys(key.method for key in shown if key.method != DENSE)]

    def print_tables(self) -> None:
        print("\nA cell has the ratio on the wire, and the gap to dense ± its standard error.")
        print("n is the number of seeds. The dense row has the score itself.")
        for name in self._tasks:
            task, columns = TASKS[name], self._hosts(name)
            rows = [[DENSE, *(self._dense_score(name, hosts) for hosts in columns)]]
            for method in self._methods:
                cells = [self._cell(name, method, hosts) for hosts in columns]
                if any(cells):
                    rows.append([self._label(name, method), *(str(cell or "") for cell in cells)])
            print(f"\n{task.title}. Score: {task.measure}. Gap: {task.gap_measure}.")
            print_table(["Method", *(f"{hosts} hosts" for hosts in columns)], rows)

    def plot(self, picture: Path) -> None:
        """Draw a panel for each task and number of hosts."""
        from matplotlib.figure import Figure

        columns = sorted({key.hosts for key in self._shown})
        size = (4 * len(columns) + 2, 3.2 * len(self._tasks))
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(
            len(self._tasks), len(columns), sharex=True, sharey="row", squeeze=False
        )
        marks = {}
        for row, name in zip(grid, self._tasks, strict=True):
            row[0].set_ylabel(TASKS[name].gap_measure)
            for axes, hosts in zip(row, columns, strict=True):
                axes.set(title=f"{TASKS[name].title}\n{hosts} hosts", xscale="log")
                axes.axhline(0, color="grey", linewidth=1)
                axes.plot(1, 0, "o", color="grey")
                for index, method in enumerate(self._methods):
                    if cell := self._cell(name, method, hosts):
                        shape = "s" if power_sgd.is_named(method) else "o"
                        marks[method] = axes.errorbar(
                            cell.wire_ratio, cell.gap, cell.error, fmt=shape, color=f"C{index}"
                        )
        figure.supxlabel("Times fewer bytes on the wire than a dense ring")
        if marks:
            figure.legend(marks.values(), marks.keys(), loc="outside right center")
        picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(picture)

    def _hosts(self, name: str) -> list[int]:
        return sorted({key.hosts for key in self._shown if key.task == name})

    def _label(self, name: str, method: str) -> str:
        if method != power_sgd.NAME:
            return method
        key = next(key for key in self._shown if (key.task, key.method) == (name, method))
        return f"{method}, rank {self._runs[key].power_sgd_rank}"

    def _dense_score(self, name: str, hosts: int) -> str:
        seeds = {key.seed for key in self._shown if key.task == name}
        found = (baseline(self._runs, Key(name, DENSE, hosts, seed)) for seed in seeds)
        scores = [run.score for run in found if run]
        return f"{statistics.mean(scores):#.4g} (n={len(scores)})" if scores else ""

    def _cell(self, name: str, method: str, hosts: int) -> Cell | None:
        """Only seeds that have a dense run count."""
        ratios, gaps = [], []
        for key in self._shown:
            if key == Key(name, method, hosts, key.seed) and (dense := baseline(self._runs, key)):
                ratios.append(self._runs[key].wire_ratio)
                gaps.append(TASKS[name].gap(self._runs[key].score, dense.score))
        if not gaps:
            return None
        error = statistics.stdev(gaps) / len(gaps) ** 0.5 if len(gaps) > 1 else None
        return Cell(statistics.mean(ratios), statistics.mean(gaps), error, len(gaps))
