"""The shape of what `stats()` returns."""

from typing import TypedDict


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


class Stats(TypedDict):
    """Totals over all steps, on this rank."""

    steps: int
    dense_bytes: int
    payload_bytes: int
    wire_bytes: int
    compute_seconds: float
    encode_seconds: float
    exchange_seconds: float
    decode_seconds: float
    layers: list[LayerStats]
