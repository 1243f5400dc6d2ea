"""Whether compression pays on the link at hand."""

from typing import NamedTuple

from atomo._core.stats import Stats, coding_seconds

FEWEST_STEPS = 10


class Link(NamedTuple):
    ranks: int
    has_two_levels: bool
    seconds_a_byte: float
    """For a host's bytes if there are two levels, and otherwise a rank's. It is 0 if unmeasured."""
    dense_laps: int = 2


def cost_over_dense(before: Stats, now: Stats, link: Link) -> float | None:
    """The time of coding and transfers between two readings, over a dense ring's.

    Compression pays below 1. The result is None if the figures cannot tell.

    Both transfers are reckoned from their bytes, and `exchange_seconds` plays no part. It lacks
    what coding hid, and it holds round trips and waits for slow ranks, which a ring would have too.
    """
    dense = now["dense_bytes"] - before["dense_bytes"]
    is_coded = now["payload_bytes"] - before["payload_bytes"] < dense
    is_measured = link.seconds_a_byte > 0 and now["steps"] - before["steps"] >= FEWEST_STEPS
    if not (is_coded and is_measured):
        return None
    # The statistics have a ring's bytes only if there are several hosts.
    lap = dense * (link.ranks - 1) / link.ranks
    ring = now["ring_bytes"] - before["ring_bytes"] or link.dense_laps * lap
    if link.has_two_levels:
        moved = now["host_bytes"] - before["host_bytes"]
    else:
        moved = now["wire_bytes"] - before["wire_bytes"]
    coding = coding_seconds(now) - coding_seconds(before)
    return (coding / link.seconds_a_byte + moved) / ring
