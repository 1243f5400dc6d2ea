"""The statistics of two reducers that work side by side, as one."""

from atomo._stats import Stats


def added(first: Stats, second: Stats) -> Stats:
    """The layers of `second` follow those of `first`."""
    return Stats(
        steps=max(first["steps"], second["steps"]),
        dense_bytes=first["dense_bytes"] + second["dense_bytes"],
        payload_bytes=first["payload_bytes"] + second["payload_bytes"],
        wire_bytes=first["wire_bytes"] + second["wire_bytes"],
        compute_seconds=max(first["compute_seconds"], second["compute_seconds"]),
        encode_seconds=first["encode_seconds"] + second["encode_seconds"],
        exchange_seconds=first["exchange_seconds"] + second["exchange_seconds"],
        decode_seconds=first["decode_seconds"] + second["decode_seconds"],
        layers=first["layers"] + second["layers"],
    )
