"""Statistics as scalars, for TensorBoard and the loggers of frameworks."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from atomo._core.stats import Stats

# The Transformers `Trainer` prints all that it logs, so a framework gets only these.
_HEADLINES = (
    "ratio",
    "host_bytes",
    "ring_bytes",
    "encode_seconds",
    "decode_seconds",
    "wait_seconds",
)


class Writer(Protocol):
    """The part of `torch.utils.tensorboard.SummaryWriter` that Atomo uses."""

    def add_scalar(self, tag: str, value: float, step: int, /) -> object: ...


def write(stats: Stats, previous: Stats | None, writer: Writer, step: int | None) -> None:
    """Log the means over the steps since `previous`, at `step` or else at the number of steps."""
    if not callable(getattr(writer, "add_scalar", None)):
        raise ValueError(
            "writer must have an add_scalar method, as torch.utils.tensorboard.SummaryWriter does; "
            f"{type(writer).__name__} has none"
        )
    for tag, value in _scalars(stats, previous or {}):
        writer.add_scalar(tag, value, stats["steps"] if step is None else step)


def headlines(stats: Stats, previous: Stats | None) -> dict[str, float]:
    """The main ones among the means that `write` logs."""
    tags = tuple(f"atomo/{key}" for key in _HEADLINES)
    return {tag: value for tag, value in _means(stats, previous or {}) if tag.startswith(tags)}


def _means(now: Mapping[str, Any], before: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    if (totals := _growth(now, before)) is None:
        return
    yield "atomo/ratio", totals["dense_bytes"] / totals["payload_bytes"]
    for key, total in totals.items():
        if key != "steps":
            yield f"atomo/{key}_per_step", total / totals["steps"]


def _scalars(now: Mapping[str, Any], before: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    yield from _means(now, before)
    earlier = {layer["name"]: layer for layer in before.get("layers", ())}
    for layer in now["layers"]:
        # An exact layer's charts would be flat lines, and half of a model's layers are exact.
        totals = _growth(layer, earlier.get(layer["name"], {}))
        if totals is None or layer["method"] == "dense":
            continue
        yield f"atomo_ratio/{layer['name']}", totals["dense_bytes"] / totals["payload_bytes"]
        if layer.get("variance") is not None:
            yield f"atomo_variance/{layer['name']}", layer["variance"]


def _growth(now: Mapping[str, Any], before: Mapping[str, Any]) -> dict[str, float] | None:
    """What each total has gained, or None if nothing was sent."""
    keys = [key for key in now if key == "steps" or key.endswith(("_bytes", "_seconds"))]
    growth = {key: now[key] - before.get(key, 0) for key in keys}
    return growth if growth["steps"] > 0 and growth["payload_bytes"] > 0 else None
