"""Draws training loops at random, and says how far from plain DDP's their gradients may be.

A loop's gradients follow from its seed and not from its weights, so a run under plain DDP and one
under Atomo see the same ones. `loop_runs.py` runs a loop, and `test_loops.py` judges it.
"""

import dataclasses
import functools
import random
from typing import NamedTuple

import torch

from training import noise

DDP_INTERFACES = ("register", "hook", "backend")
FSDP_INTERFACES = ("fully_shard", "flat", "no_shard")
INTERFACES = (*DDP_INTERFACES, *FSDP_INTERFACES, "horovod")

SHAPES = {
    "table": (192, 64),
    "first": (96, 128),
    "bias": (96,),
    "kernel": (32, 16, 3, 3),
    "branch": (67, 75),
    "last": (64, 96),
}
TOKENS = 24  # Each pass looks up so many rows of the table, and only ever even ones from 2 up.

# One coding's squared error over the squared norm of its input is at most this. Sampling s of n
# atoms costs at most n/s − 1, and rounding to L levels of a block's maximum M at most (M/2L)².
VARIANCES = {
    "dense": 0,
    "qsgd:bits=8": 2e-4,
    "qsgd:bits=4": 0.05,
    "qsgd:bits=4,coding=elias": 0.05,
    "hadamard:bits=8": 1e-4,
    "hadamard:bits=4": 0.011,
    "hadamard:bits=2": 0.15,
    "hadamard:bits=1": 0.6,
    "entry:fraction=0.4": 1.5,
    "fourier:fraction=0.4": 1.5,
    "terngrad:block=64": 2.5,
    "spectral:s=8": 96 / 8 - 1,
    "rows": 0,
    "rows:s=48": 96 / 48 - 1,
    "auto": 0.15,
    "qsgd:bits=4,feedback=on": 0.05,
    "hadamard:bits=2,feedback=on": 0.15,
    "lowrank:rank=4": 0.6,
    "tight": 0.6,
}


def has_feedback(method):
    return "feedback=on" in method or method.startswith(("lowrank", "tight"))


def suits_a_backend(method):
    return not has_feedback(method) and not method.startswith(("spectral", "rows", "auto"))


class Pass(NamedTuple):
    syncs: bool
    unused_on: frozenset[int]  # These ranks skip the branch.
    scaled_by: float  # The script multiplies its gradients by this afterwards, as clipping does.
    clamps: bool  # It clips their values afterwards.


class Step(NamedTuple):
    passes: tuple[Pass, ...]
    set_to_none: bool
    overflows: bool
    freezes: bool  # The last layer is frozen in this step.


@dataclasses.dataclass(frozen=True)
class Loop:
    seed: int
    interface: str
    method: str  # This is a key of VARIANCES.
    exchange: str | None
    ranks: int
    dtype: torch.dtype
    steps: tuple[Step, ...]
    steps_of_rank: tuple[int, ...]  # A rank joins after so many.
    divide_by_initial_world_size: bool
    resumes_at: int | None
    frozen: str | None
    tied: bool  # A second module uses the first layer's weight.
    sparse: bool  # The table's gradient is a sparse tensor.
    channels_last: bool
    scales_loss: bool
    finds_unused: bool
    bucket_view: bool
    bucket_cap_mb: float

    @property
    def method_string(self):
        if self.exchange is None:
            return self.method
        return f"{self.method}{',' if ':' in self.method else ':'}exchange={self.exchange}"

    @property
    def joins(self):
        return min(self.steps_of_rank) < len(self.steps)

    @property
    def accumulates_without_no_sync(self):
        return any(sum(own.syncs for own in step.passes) > 1 for step in self.steps)

    def training_ranks(self, step):
        return [rank for rank, count in enumerate(self.steps_of_rank) if step < count]


def draw(seed, interfaces=INTERFACES):
    """The loop of this seed. It uses only what its interface offers."""
    rng = random.Random(seed)

    def chance(probability):
        return rng.random() < probability

    interface = interfaces[seed % len(interfaces)]
    is_ddp, is_fsdp = interface in DDP_INTERFACES, interface in FSDP_INTERFACES
    method = rng.choice([m for m in VARIANCES if interface != "backend" or suits_a_backend(m)])
    ranks = rng.randint(1, 4)
    finds_unused, scales_loss = chance(0.5), chance(0.3)
    count = rng.randint(3, 6)
    resumes_at = rng.randrange(1, count - 1) if chance(0.3) else None
    first_of_run = resumes_at or 0
    steps_of_rank = [count] * ranks
    if not is_fsdp and chance(0.3):
        for rank in rng.sample(range(ranks), ranks - 1):
            steps_of_rank[rank] = rng.randint(first_of_run + 1, count)
    joins = min(steps_of_rank) < count
    style = "no_sync" if interface == "horovod" else rng.choice(["no_sync", "sync", "sync", "mix"])

    def draw_pass(syncs):
        unused_on = [rank for rank in range(ranks) if finds_unused and chance(0.4)]
        if is_fsdp and unused_on:
            unused_on = range(ranks)
        # Only DDP keeps in `.grad` what has yet to be sent.
        scales = (syncs or is_ddp) and chance(0.25)
        scaled_by = rng.choice([0.01, 0.5, 0.9, 2.0]) if scales else 1.0
        return Pass(syncs, frozenset(unused_on), scaled_by, syncs and chance(0.1))

    def draw_step(index):
        syncs = [
            style == "sync" or (style == "mix" and chance(0.5))
            for _ in range(rng.choice([0, 0, 1, 3, 7, 11]))
        ]
        if joins and style != "no_sync" and index == first_of_run:
            syncs.append(True)  # All ranks must have seen accumulation before any joins.
        overflows = scales_loss and not joins and chance(0.25)
        freezes = is_ddp and finds_unused and chance(0.2)
        passes = [draw_pass(own) for own in [*syncs, True]]
        if overflows:  # Clipping its values would hide the overflow.
            passes = [own._replace(clamps=False) for own in passes]
        return Step(tuple(passes), chance(0.6), overflows, freezes)

    # Plain DDP fails an assertion if a rank with a sparse gradient joins as buckets are rebuilt.
    may_be_sparse = finds_unused or min(steps_of_rank) != first_of_run + 1
    dtypes = [torch.float32] * 4 + ([] if scales_loss else [torch.bfloat16, torch.float64])
    return Loop(
        seed=seed,
        interface=interface,
        method=method,
        exchange=None if method == "auto" else rng.choice([None, "allgather", "scatter", "server"]),
        ranks=ranks,
        dtype=rng.choice(dtypes),
        steps=tuple(map(draw_step, range(count))),
        steps_of_rank=tuple(steps_of_rank),
        divide_by_initial_world_size=not is_ddp or chance(0.5),
        resumes_at=resumes_at,
        frozen=rng.choice([None, None, "first", "kernel"]),
        tied=chance(0.4),
        sparse=not is_fsdp and chance(0.2) and may_be_sparse,
        channels_last=not is_fsdp and chance(0.3),
        scales_loss=scales_loss,
        finds_unused=finds_unused,
        bucket_view=chance(0.5),
        bucket_cap_mb=rng.choice([0.01, 0.06, 25]),
    )


@functools.lru_cache(maxsize=256)
def local_gradients(seed, step, index, rank):
    """One pass's gradients by name, and the table's rows in use. A step has a common direction."""
    own = random.Random(f"{seed} {step} {index} {rank}")
    common = random.Random(f"{seed} {step}")

    def outer(shape, rng):
        rows, rest = noise(shape[:1], rng.getrandbits(31)), noise(shape[1:], rng.getrandbits(31))
        return torch.outer(rows.sign(), rest.flatten()).view(shape)

    gradients = {
        name: outer(shape, common) + outer(shape, own) + noise(shape, own.getrandbits(31)) / 2
        for name, shape in SHAPES.items()
    }
    rows = torch.tensor(sorted(own.sample(range(2, SHAPES["table"][0], 2), TOKENS)))
    table = gradients["table"]
    gradients["table"] = torch.zeros_like(table).index_copy(0, rows, table[rows])
    return gradients, rows


def allowed_variances(loop, name, loss_scales):
    """For each step, the most that a layer's squared error may be on average.

    Only what a pass adds may be coded. The ranks' errors are independent, and `scatter` codes
    their mean once more.
    """
    variance = VARIANCES[loop.method]
    if name == "bias" and loop.interface != "backend" and loop.method != "tight":
        variance = 0
    codes_twice = loop.exchange == "scatter" or (loop.exchange is None and loop.ranks > 2)
    # Lossy methods work in float32.
    epsilon = max(torch.finfo(loop.dtype).eps, 0 if loop.method == "dense" else 2**-23)
    allowed, largest = [], 0.0
    for number, step in enumerate(loop.steps):
        ranks = loop.training_ranks(number)
        divisor = loop.ranks if loop.divide_by_initial_world_size else len(ranks)
        unsent = torch.zeros(len(ranks), *SHAPES[name])
        total = size = rounding = 0.0
        for index, own in enumerate(step.passes):
            for place, rank in enumerate(ranks):
                if name != "branch" or rank not in own.unused_on:
                    added = local_gradients(loop.seed, number, index, rank)[0][name]
                    unsent[place] += added * (loss_scales[number] / divisor)
            norms = unsent.flatten(1).norm(dim=1)
            if own.syncs and has_feedback(loop.method):
                # The error is a difference of two residuals, which hold parts of earlier steps.
                largest = max(largest, float(norms.sum()) ** 2)
                total += (1 + codes_twice) * 2 * variance / (1 - variance) * largest
            elif own.syncs:
                first = variance * float(norms.square().sum())
                total += first + codes_twice * variance * (float(unsent.sum(0).norm()) ** 2 + first)
            rounding += (4 * epsilon * (size + float(norms.sum()))) ** 2
            if own.syncs:
                size += float(norms.sum())
                unsent.zero_()
            unsent *= own.scaled_by
            size *= own.scaled_by
            total, rounding = total * own.scaled_by**2, rounding * own.scaled_by**2
        allowed.append(total + rounding)
    return allowed
