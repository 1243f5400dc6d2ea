"""Predicts the step time of many ranks on a link from that of one rank alone."""

import math
import re
from dataclasses import dataclass, field, replace

PLAIN, FP16 = "plain DDP", "fp16 hook"

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def bits_per_second(rate: str) -> float:
    # MB/s and Mb/s are refused, because people use them for bytes and for bits alike.
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([kmg]?)(bit|bit/s|bps)", rate.lower().replace(" ", ""))
    if not match or not 0 < float(match[1]) < math.inf:
        raise ValueError(f"a rate looks like 100mbit or 1gbit, not {rate!r}")
    return float(match[1]) * _UNITS[match[2]]


def seconds_of(text: str, option: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)(s|ms|us|µs)", text.lower().replace(" ", ""))
    if not match or float(match[1]) == math.inf:
        raise ValueError(f"{option} is a time such as 50ms or 200us, not {text!r}")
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
class Training:
    """What the user says of the run, beside its model and its link."""

    ranks: int
    per_host: int = 1
    micro_batches: int = 1
    no_sync: bool = True
    """Whether only a step's last micro-batch is exchanged."""
    step_seconds: float | None = None
    """A whole step with no exchange, to be used in place of the measured one."""
    has_own_batch: bool = True
    """Whether the batch's size is the user's, and not a default."""

    @property
    def hosts(self) -> int:
        return self.ranks // self.per_host

    @property
    def exchanges(self) -> int:
        return 1 if self.no_sync else self.micro_batches


@dataclass(frozen=True)
class Bucket:
    ready: float
    """The seconds from the start of a micro-batch until the bucket's gradients are computed."""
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
    """The seconds of a whole step with one rank: all but the link. The rest is for one exchange."""
    further_coding: float
    """The seconds of coding that the other ranks' payloads add."""
    buckets: list[Bucket]
    ratio: float
    variance: float | None
    exchanges: int = 1
    """How many a step has."""
    overrides: dict[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{self.name} + rows" if self.overrides else self.name

    @property
    def coding_seconds(self) -> float:
        return self.exchanges * (self.further_coding + sum(own.coding for own in self.buckets))

    @property
    def compute_seconds(self) -> float:
        return self.alone - self.exchanges * sum(own.coding for own in self.buckets)

    def with_free_coding(self) -> "Profile":
        buckets, coded = [], 0.0
        for bucket in self.buckets:
            buckets.append(replace(bucket, ready=bucket.ready - coded, coding=0))
            coded += bucket.coding
        return replace(self, alone=self.compute_seconds, further_coding=0, buckets=buckets)

    def step_seconds(self, link: Link) -> float:
        wire_bytes = sum(bucket.wire_bytes for bucket in self.buckets)
        sent = done = done_alone = 0.0
        for bucket in self.buckets:
            wire = bucket.wire_bytes / link.bytes_a_second
            sent = max(sent, bucket.ready) + max(wire, bucket.coding)
            done = max(done, sent + bucket.round_trips * link.round_trip)
            done_alone = max(done_alone, bucket.ready) + bucket.coding
        busy = self.further_coding + wire_bytes * link.core_seconds_a_byte
        return self.alone + self.exchanges * max(done - done_alone, busy)
