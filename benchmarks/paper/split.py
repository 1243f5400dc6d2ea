"""A step's time, split into compute, encode, communicate and decode."""

import contextlib
import os
import time
from functools import partial
from statistics import median

from paper.communicator import Communicator
from paper.learner import Learner
from paper.records import rounded
from paper.sizes import Contender, Split
from paper.world import World


def run(world: World, split: Split) -> None:
    record = world.record("split", job=split.job, repeats=split.repeats, link=world.link)
    workers = world.comm.size - 1
    missing = [own for own in split.contenders if not record.find(**vars(own), workers=workers)]
    if not missing:
        return
    shares_cores = world.link != "cluster" and workers > len(os.sched_getaffinity(0))
    learner = Learner(world, split.job, seed=1)
    samples: dict[Contender, list[dict[str, float]]] = {contender: [] for contender in missing}
    with contextlib.ExitStack() as stack:
        connected = {own: stack.enter_context(learner.connect(own, 0)) for own in missing}
        for step in range(split.repeats + 1):  # The first makes the plans, and does not count.
            compute = _compute(world, learner, step, shares_cores)
            gradient = learner.gradient.clone()
            for contender, communicator in connected.items():
                learner.gradient.copy_(gradient)
                samples[contender].append(
                    compute | _exchange(world, learner, contender, communicator)
                )
            world.say(f"{workers} workers, step {step + 1}/{split.repeats + 1}")
    for contender, (_, *counted) in samples.items():
        medians = {key: rounded(median(sample[key] for sample in counted)) for key in counted[0]}
        record.add(**vars(contender), workers=workers, shares_cores=shares_cores, **medians)


def _compute(world: World, learner: Learner, step: int, shares_cores: bool) -> dict[str, float]:
    """Workers that share cores wait for each other, so there a worker's CPU time is its own."""
    cpu_seconds = []

    def compute() -> None:
        start = time.thread_time()
        learner.compute(step)
        cpu_seconds.append(time.thread_time() - start)

    elapsed = world.seconds(compute)
    own = median(world.gather(cpu_seconds[0])[1:]) if shares_cores else elapsed
    return {"compute": own, "compute_elapsed": elapsed}


def _exchange(
    world: World, learner: Learner, contender: Contender, communicator: Communicator
) -> dict[str, float]:
    before = communicator.totals()
    elapsed = world.seconds(partial(learner.update, contender, communicator, 0.0))
    spent = [now - then for now, then in zip(communicator.totals(), before, strict=True)]
    payload, wire, encode, decode = zip(*world.gather(spent), strict=True)
    # Of the workers, the quickest was the one least kept from its core.
    encoding = min(encode[1:])
    decoding = decode[0] if contender.exchange == "server" else min(decode[1:])
    return {
        "encode": encoding,
        "decode": decoding,
        "communicate": max(elapsed - encoding - decoding, 0),
        "payload_bytes": median(payload[1:]),
        "most_bytes_received": max(wire),
    }
