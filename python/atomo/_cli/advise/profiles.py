"""What each way of averaging would compute, code and send, given one rank's measurements."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from atomo._cli.advise import measure
from atomo._cli.advise.forecast import FP16, PLAIN, Bucket, Profile, Training
from atomo._cli.advise.measure import Job, Layer, Step
from atomo._core.buckets import as_reals
from atomo._loader import native

_WORTH_AN_OVERRIDE = 0.1  # This is the least share of a method's bytes that an override must save.


class _Route(NamedTuple):
    payload: int
    exchange: str
    wire_bytes: float
    """On one host's link. The exchange within a host is taken to be free."""


def profiles_of(job: Job, step: Step, methods: Sequence[str], training: Training) -> list[Profile]:
    """Plain DDP, the fp16 hook and each method. All ranks of the world call this."""
    rings = [_ring(job, step, name, training) for name in (PLAIN, FP16)]
    return rings + [_coded(job, step, method, training) for method in methods]


def _ring(job: Job, step: Step, name: str, training: Training) -> Profile:
    share = 2 * (training.ranks - 1) / training.ranks
    buckets, sent = [], 0
    for _, layers in step.buckets:
        size, casts = _dense_bytes(layers), 0.0
        if name == FP16:
            size = sum(2 * as_reals(layer.gradient).numel() for layer in layers)
            casts = measure.measure_casts(job, layers)
        buckets.append((share * size, casts, 2 * (training.hosts - 1)))
        sent += size
    alone, timed = _in_time(step, buckets, training)
    ratio = _dense_bytes(step.layers) / sent
    return Profile(name, alone, 0, timed, ratio, None, training.exchanges)


def _coded(job: Job, step: Step, method: str, training: Training) -> Profile:
    by_rows = _embeddings(step.layers, method, training) if training.has_own_batch else {}
    methods = {layer: by_rows.get(layer, method) for layer in step.layers}
    routes = {layer: _route(layer, own, training) for layer, own in methods.items()}
    encode, decode, variance = measure.measure_coding(job, methods)
    dense_bytes = _dense_bytes(step.layers)
    buckets, further = [], 0.0
    for _, layers in step.buckets:
        coding = 0.0
        for layer in layers:
            share, exchange = layer.gradient.nbytes / dense_bytes, routes[layer].exchange
            # A host's ranks share its encoding, and each of them decodes all that arrives.
            coders = 1 if exchange == "server" else training.per_host
            coding += share * (encode / coders + decode)
            if exchange == "scatter":
                further += share * (encode / training.ranks + decode / training.per_host)
            elif exchange == "server":
                further += share * (training.ranks - 1) * decode
            else:
                further += share * (training.hosts - 1) * decode
        round_trips = 1 if all(routes[layer].exchange == "allgather" for layer in layers) else 2
        if training.exchanges > 1:
            round_trips += 1  # The ranks first compare checksums of what has accumulated.
        buckets.append((sum(routes[layer].wire_bytes for layer in layers), coding, round_trips))
    alone, timed = _in_time(step, buckets, training)
    ratio = dense_bytes / sum(route.payload for route in routes.values())
    overrides = {_pattern(layer, step.layers): own for layer, own in by_rows.items()}
    return Profile(method, alone, further, timed, ratio, variance, training.exchanges, overrides)


def _in_time(
    step: Step, buckets: Sequence[tuple[float, float, int]], training: Training
) -> tuple[float, list[Bucket]]:
    """Given each bucket's bytes, coding and round trips, time the buckets and the step alone.

    Coding is taken to hold up the backward pass, as it does where no core is idle.
    """
    measured = training.micro_batches * step.passes + step.update
    compute = training.step_seconds or measured
    passes = step.passes * compute / measured
    timed, coded = [], 0.0
    for (share, _), (wire_bytes, coding, round_trips) in zip(step.buckets, buckets, strict=True):
        timed.append(Bucket(share * passes + coded, wire_bytes, coding, round_trips))
        coded += coding
    return compute + training.exchanges * coded, timed


def _route(layer: Layer, method: str, training: Training) -> _Route:
    hosts = training.hosts
    payload, exchange = native.plan(method, as_reals(layer.gradient), layer.role, hosts)
    if exchange == "scatter":
        return _Route(payload, exchange, 2 * (hosts - 1) / hosts * payload)
    if exchange == "server":
        others = training.ranks - training.per_host
        return _Route(payload, exchange, others * (payload + layer.gradient.nbytes))
    return _Route(payload, exchange, (hosts - 1) * payload)


def _embeddings(layers: Sequence[Layer], method: str, training: Training) -> dict[Layer, str]:
    """The embeddings that `rows` would send exact, and in far fewer bytes than `method` does."""
    wire_bytes = {layer: _route(layer, method, training).wire_bytes for layer in layers}
    least_saving = _WORTH_AN_OVERRIDE * sum(wire_bytes.values())
    batches_a_payload = training.per_host * training.micro_batches // training.exchanges
    found = {}
    for layer in layers:
        # One that is tied to the output layer has a gradient in rows that were not looked up.
        if not layer.lookups or layer.gradient.any(1).sum() > layer.lookups:
            continue
        rows = f"rows:s={layer.lookups * batches_a_payload}"
        route = _route(layer, rows, training)
        # A scatter would code the sum of all hosts' rows again, for which there is no room.
        if route.exchange == "allgather" and wire_bytes[layer] - route.wire_bytes > least_saving:
            found[layer] = rows
    return found


def _pattern(layer: Layer, layers: Sequence[Layer]) -> str:
    """A short pattern, which still matches when the script puts a head or a wrapper around."""
    pattern = "*" + ".".join(layer.names[0].split(".")[-2:])
    matched = [own for own in layers if any(fnmatchcase(name, pattern) for name in own.names)]
    return pattern if matched == [layer] else layer.names[0]


def _dense_bytes(layers: Sequence[Layer]) -> int:
    return sum(layer.gradient.nbytes for layer in layers)
