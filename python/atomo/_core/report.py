"""When Atomo speaks of a model: after its first step, some tens of steps later, and at its end.

A report only reads this rank's figures, so it neither waits for other ranks nor holds them up.
"""

import contextlib
import logging
import multiprocessing.util
import time
import weakref
from collections.abc import Iterator, Sequence

from atomo._compat.callers import untraced
from atomo._core import lines, tensorboard, verdict
from atomo._core.log import say
from atomo._core.settings import is_auto
from atomo._core.stats import LayerStats, Source, Stats, merged, stats_of

# These count from the end of the warm-up. The first steps plan buckets and touch new memory.
SETTLING_STEPS = 5
EARLY_STEPS = 50
_PATIENCE_SECONDS = 2.0

_speakers = weakref.WeakValueDictionary[int, "Report"]()  # The keys are the ids of sessions.
_is_wanted = True


@contextlib.contextmanager
def no_reports() -> Iterator[None]:
    """States that connect inside never speak. Atomo's own commands make such."""
    global _is_wanted
    before, _is_wanted = _is_wanted, False
    try:
        yield
    finally:
        _is_wanted = before


@untraced
def hear(session_id: int) -> int | None:
    """The listener of a session. Return the number of steps at which to be called again."""
    report = _speakers.get(session_id)
    return None if report is None else report.look()


def is_heard(session_id: int) -> bool:
    return session_id in _speakers


class Report:
    """It holds the sessions, and never the model."""

    def __init__(self, subject: lines.Subject, sources: Sequence[Source]) -> None:
        self.subject = subject
        self.calls = 0
        """A `Reducer` counts these. They stand for its steps if its names do not last."""
        self._sources = sources
        self._sessions = [source.session for source in sources]
        self._finalizer: multiprocessing.util.Finalize[None] | None = None
        self._has_begun = self._has_warned = False
        self._settled: list[Stats] = []  # Each session's figures after the first steps.
        self._early: list[Stats] = []  # The same, for the early line.
        self._logged: Stats | None = None

    def speak_during(self, owner: object) -> None:
        """Speak whenever `hear` is called, and last when `owner` goes or the process ends."""
        if not _is_wanted:
            return
        _speakers.update((session.id, self) for session in self._sessions)
        # Unlike weakref.finalize, this runs at the end of a rank that multiprocessing has forked,
        # and never in a child of the process that made it.
        self._finalizer = multiprocessing.util.Finalize(owner, self._say_last, exitpriority=0)

    def end(self) -> None:
        """Say the last line now, if this rank speaks."""
        if self._finalizer is not None:
            self._finalizer()

    def figures(self) -> dict[str, float]:
        """The main means since the last call, for a framework's logger."""
        stats = stats_of(self._sources)
        figures, self._logged = tensorboard.headlines(stats, self._logged), stats
        return figures

    def look(self) -> int | None:
        """Say what is due. Return the first session's number of steps at which to look again."""
        if self._is_busy():
            return 0
        parts = [source.stats() for source in self._sources]
        if self._has_forgotten(parts[0]):
            self._begin(parts)
            return None
        steps = _steps(parts)
        lead = parts[0]["steps"] - steps  # A later stage may skip steps.
        if not steps:
            return lead + 1
        self._begin(parts)
        if steps < (settling := self.subject.warmup_steps + SETTLING_STEPS):
            return lead + settling
        # A step counts from the end of its first bucket. So a reading is renewed before each
        # bucket until the count moves on, and the last one holds whole steps.
        if not self._settled or _in_one_step(self._settled, parts):
            self._settled = parts
            return 0
        if steps < (early := self.subject.warmup_steps + EARLY_STEPS):
            return lead + early
        if not self._early or _in_one_step(self._early, parts):
            self._early = parts
            return 0
        self._say_totals(self._early, is_over=False)
        return None

    def _has_forgotten(self, stats: Stats) -> bool:
        """Whether a `Reducer` has dropped a name, and with it that name's count of steps."""
        known = sum(layer["dense_bytes"] for layer in stats["layers"])
        return self.calls > 0 and known < stats["dense_bytes"]

    def _is_busy(self) -> bool:
        return any(session.is_busy() for session in self._sessions)

    def _say_last(self) -> None:
        # A GPU's figures wait for its queued work, which never ends if a peer has gone.
        deadline = time.monotonic() + _PATIENCE_SECONDS
        with contextlib.suppress(RuntimeError):  # A GPU that has failed has no figures.
            while self._is_busy():
                if time.monotonic() > deadline:
                    return
                time.sleep(0.01)
            parts = [source.stats() for source in self._sources]
            if self._has_forgotten(parts[0]) or (self.calls and _steps(parts) == 1):
                parts[0]["steps"], self._settled = self.calls, []
            if any(part["steps"] for part in parts):
                self._begin(parts)
                self._say_totals(parts, is_over=True)

    def _begin(self, parts: Sequence[Stats]) -> None:
        if not self._has_begun:
            self._has_begun = True
            links = [session.link() for session in self._sessions]
            say(logging.INFO, lines.start_line(self.subject, self._declared(parts), links))

    def _declared(self, parts: Sequence[Stats]) -> list[LayerStats]:
        """The first stage's layers in the model's order, each with the method that was asked."""
        rows = self._sessions[0].progress(False)
        pairs = zip(parts[0]["layers"], rows, strict=False)  # A job may have added one since.
        layers: list[LayerStats] = [{**layer, "method": row["method"]} for layer, row in pairs]
        return [layer for layer in reversed(layers) if layer["shape"] != [0]]  # That is a free row.

    def _say_totals(self, parts: Sequence[Stats], is_over: bool) -> None:
        settled = merged(self._settled) if self._settled else None
        say(logging.INFO, lines.totals_line(self.subject, merged(parts), settled, is_over))
        # `auto` weighs the link by itself, and its trials would count as coding.
        if self._settled and not any(is_auto(own["method"]) for own in self._declared(parts)):
            self._judge(parts)

    def _judge(self, parts: Sequence[Stats]) -> None:
        found = []
        for source, before, now in zip(self._sources, self._settled, parts, strict=True):
            facts = source.session.link()
            link = verdict.Link(
                source.ranks, facts.has_two_levels, facts.seconds_a_byte, source.dense_laps
            )
            if (cost := verdict.cost_over_dense(before, now, link)) is not None:
                found.append((cost, link.seconds_a_byte))
        if found and min(found)[0] >= 1 and not self._has_warned:
            self._has_warned = True
            say(logging.WARNING, lines.not_paying_line(self.subject, *min(found)))


def _steps(parts: Sequence[Stats]) -> int:
    return min(part["steps"] for part in parts)


def _in_one_step(before: Sequence[Stats], now: Sequence[Stats]) -> bool:
    """A new layer also ends a step, since under ever new names the count might never move on."""
    return _steps(before) == _steps(now) and len(before[0]["layers"]) == len(now[0]["layers"])
