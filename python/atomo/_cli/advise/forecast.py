"""Predicts the step time of many ranks on a link from that of one rank alone."""

import math
import re
from dataclasses import dataclass

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def bits_per_second(rate: str) -> float:
    # MB/s and Mb/s are refused, because people use them for bytes and for bits alike.
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([kmg]?)(bit|bit/s|bps)", rate.lower().replace(" ", ""))
    if not match or not 0 < float(match[1]) < math.inf:
        raise ValueError(f"a rate looks like 100mbit or 1gbit, not {rate!r}")
    return float(match[1]) * _UNITS[match[2]]


def seconds_of(latency: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)(s|ms|us|µs)", latency.lower().replace(" ", ""))
    if not match or float(match[1]) == math.inf:
        raise ValueError(f"a latency is a round trip, such as 50ms or 200us, not {latency!r}")
    return float(match[1]) * _TIME_UNITS[match[2]]


@dataclass(frozen=True)
class Link:
    bytes_a_second: float
    """The rate at which a rank receives, while it sends at the same rate."""
    core_seconds_a_byte: float = 0.0
    """The CPU time that a byte takes from the backward pass, if no core is idle."""
    round_trip: float = 0.0
    """In seconds."""


@dataclass(frozen=True)
class Bucket:
    ready: float
    """The seconds from the start of the step until the bucket's gradients are computed."""
    wire_bytes: float
    coding: float
    """The seconds of encoding and decoding on one rank, which overlap the bucket's transfer."""
    round_trips: int = 0
    """How many transfers between hosts must wait for one another. The next bucket need not."""


@dataclass(frozen=True)
class Profile:
    """One way to average the gradients."""

    name: str
    alone: float
    """The seconds of a whole step with one rank: all but the link."""
    further_coding: float
    """The seconds of coding that the other ranks' payloads add to a step."""
    buckets: list[Bucket]
    ratio: float
    variance: float | None

    def step_seconds(self, link: Link) -> float:
        wire_bytes = sum(bucket.wire_bytes for bucket in self.buckets)
        sent = done = done_alone = 0.0
        for bucket in self.buckets:
            wire = bucket.wire_bytes / link.bytes_a_second
            sent = max(sent, bucket.ready) + max(wire, bucket.coding)
            done = max(done, sent + bucket.round_trips * link.round_trip)
            done_alone = max(done_alone, bucket.ready) + bucket.coding
        busy = self.further_coding + wire_bytes * link.core_seconds_a_byte
        return self.alone + max(done - done_alone, busy)
