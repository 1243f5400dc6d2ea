"""What `stats()` returns, how two reducers' statistics merge, and how they print."""

import functools
from collections.abc import Iterable
from typing import NamedTuple, TypedDict

from atomo._loader import native


class LayerStats(TypedDict):
    """One parameter. Its bytes are totals over its steps."""

    name: str
    shape: list[int]
    dtype: str
    method: str
    exchange: str
    steps: int
    dense_bytes: int
    payload_bytes: int
    ratio: float
    variance: float | None


class _WhereKnown(TypedDict, total=False):
    wait_seconds: float


class Stats(_WhereKnown):
    """Totals over all steps, on this rank. `wait_seconds` is left out where it is unknown."""

    host_bytes: int
    ring_bytes: int
    steps: int
    dense_bytes: int
    payload_bytes: int
    wire_bytes: int
    compute_seconds: float
    encode_seconds: float
    exchange_seconds: float
    decode_seconds: float
    layers: list[LayerStats]


class Source(NamedTuple):
    """A session, and what dense training would do in its place.

    An all-reduce is two laps of a ring, and a reduce-scatter is one.
    """

    session: native.Session
    ranks: int
    dense_laps: int = 2
    own_laps: int = 2
    """The session counts a ring's bytes for the collective that it runs itself."""

    def stats(self) -> Stats:
        stats = self.session.stats()
        stats["ring_bytes"] = stats["ring_bytes"] * self.dense_laps // self.own_laps
        if stats.get("wait_seconds") is None:  # Programs take every key of seconds for a float.
            stats.pop("wait_seconds", None)
        return stats


def in_model_order(stats: Stats) -> Stats:
    """Reverse the layers, which a session lists from last to first, and number unnamed ones."""
    stats["layers"].reverse()
    for index, layer in enumerate(stats["layers"]):
        layer["name"] = layer["name"] or str(index)
    return stats


def coding_seconds(stats: Stats) -> float:
    return stats["encode_seconds"] + stats["decode_seconds"]


def stats_of(sources: Iterable[Source]) -> Stats:
    return merged(source.stats() for source in sources)


def merged(parts: Iterable[Stats]) -> Stats:
    """The statistics of reducers that serve the same steps. Layers of one name become one."""
    return functools.reduce(_merged_pair, parts)


def _merged_pair(first: Stats, second: Stats) -> Stats:
    layers = {layer["name"]: layer for layer in first["layers"]}
    for layer in second["layers"]:
        layers[layer["name"]] = _merged_layer(layers.get(layer["name"]), layer)
    both = Stats(
        host_bytes=first["host_bytes"] + second["host_bytes"],
        ring_bytes=first["ring_bytes"] + second["ring_bytes"],
        steps=max(first["steps"], second["steps"]),
        dense_bytes=first["dense_bytes"] + second["dense_bytes"],
        payload_bytes=first["payload_bytes"] + second["payload_bytes"],
        wire_bytes=first["wire_bytes"] + second["wire_bytes"],
        compute_seconds=max(first["compute_seconds"], second["compute_seconds"]),
        encode_seconds=first["encode_seconds"] + second["encode_seconds"],
        exchange_seconds=first["exchange_seconds"] + second["exchange_seconds"],
        decode_seconds=first["decode_seconds"] + second["decode_seconds"],
        layers=list(layers.values()),
    )
    used = [part for part in (first, second) if part["steps"]]
    if used and all("wait_seconds" in part for part in used):
        both["wait_seconds"] = sum(part["wait_seconds"] for part in used)
    return both


def _merged_layer(first: LayerStats | None, second: LayerStats) -> LayerStats:
    if first is None or not first["steps"]:
        return second
    both = first.copy()
    both["dense_bytes"] += second["dense_bytes"]
    both["payload_bytes"] += second["payload_bytes"]
    if second["payload_bytes"]:
        both["ratio"] = both["dense_bytes"] / both["payload_bytes"]
    if second["variance"] is not None:
        both["variance"] = (first["variance"] or 0.0) + second["variance"]
    return both


def table_of(stats: Stats) -> str:
    """The bytes between hosts if there are any, a line for each layer, and one for the totals."""
    rows = [["layer", "shape", "method", "ratio", "variance"]]
    for layer in stats["layers"]:
        rows.append(
            [
                layer["name"],
                "x".join(map(str, layer["shape"])) or "scalar",
                layer["method"],
                f"{layer['ratio']:.1f}" if layer["steps"] else "-",
                "-" if layer["variance"] is None else f"{layer['variance']:.3g}",
            ]
        )
    total = f"{stats['steps']} steps"
    if stats["payload_bytes"]:
        total += (
            f": {_size(stats['dense_bytes'])} coded as {_size(stats['payload_bytes'])} "
            f"({stats['dense_bytes'] / stats['payload_bytes']:.1f}x); "
            f"encode {stats['encode_seconds']:.3g} s, exchange {stats['exchange_seconds']:.3g} s, "
            f"decode {stats['decode_seconds']:.3g} s"
        )
    return "\n".join(filter(None, [saving_between_hosts(stats), aligned(rows, "<<<>>"), total]))


def saving_between_hosts(stats: Stats) -> str | None:
    """The bytes between hosts beside a dense ring's, in words. None if there were none."""
    if not (crossed := stats["host_bytes"]):
        return None
    return (
        f"Between hosts: {_size(crossed)}, where a dense ring would move "
        f"{_size(stats['ring_bytes'])} ({stats['ring_bytes'] / crossed:.1f}x)"
    )


def _size(num_bytes: int) -> str:
    return f"{num_bytes / 1e6:.4g} MB" if num_bytes < 9.9e9 else f"{num_bytes / 1e9:,.1f} GB"


def aligned(rows: list[list[str]], sides: str) -> str:
    """Lay out a table. `sides` has "<" or ">" for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells)
        for cells in (zip(row, sides, widths, strict=True) for row in rows)
    )
