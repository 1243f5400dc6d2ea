"""Training loops drawn at random, each gradient held against plain DDP's.

`pytest -m soak "tests/python/test_loops.py::test_many_drawn_loops[123]"` runs one seed again.
"""

import dataclasses

import pytest
import torch

from loop_runs import CodesTheRunningSum, SpreadsNoise, run
from loops import INTERFACES, SHAPES, Pass, Step, allowed_variances, draw, has_feedback
from training import same_bits

SLACK = 1.5  # A squared error is a sum over thousands of entries, and so is near its mean.
QUICK_SEEDS = (1155, 22, 450, 3, 844, 950, 986)


def faults_of(loop, way=None):
    """Each way in which the loop's run falls short, as a line of text."""
    ranks = run(loop, way)
    longest = max(ranks, key=lambda runs: len(runs.plain))
    plain, ours = (list(map(dense, steps)) for steps in (longest.plain, longest.compressed))
    scales = [result.loss_scale for result in longest.plain]
    if [result.loss_scale for result in longest.compressed] != scales:
        yield "loss scale: other steps were skipped than under plain DDP"
        return
    for rank, runs in enumerate(ranks):
        own = list(map(dense, runs.compressed))
        if differ := steps_that_differ(loop, own, ours):
            yield f"bits: rank {rank} has its own in steps {differ}"
        if runs.unbroken and (differ := steps_that_differ(loop, own, map(dense, runs.unbroken))):
            yield f"resume: rank {rank} has other bits in steps {differ}"

    allowed = {name: allowed_variances(loop, name, scales) for name in SHAPES}
    # A backend sees no layers, so its blocks may lie across them.
    groups = [list(SHAPES)] if loop.interface == "backend" else [[name] for name in SHAPES]
    # Nor does it see rows, and it warns of that where the method mixes entries.
    keeps_rows = loop.interface != "backend" or not loop.method.startswith(("hadamard", "fourier"))
    for number, (step, truth, estimate) in enumerate(zip(loop.steps, plain, ours, strict=True)):
        if step.overflows:
            continue
        for names in groups:
            error = sum(float((estimate[n] - truth[n]).square().sum()) for n in names)
            bound = sum(allowed[name][number] for name in names)
            if not error <= SLACK * bound:
                yield f"variance: {error:.3g} for {bound:.3g} in {names} in step {number}"
        unused = ~truth["table"].any(1)
        if has_feedback(loop.method):  # A part of a row that an earlier step used may come late.
            unused[2::2] = False
        if keeps_rows and (spoilt := int(estimate["table"][unused].any(1).sum())):
            yield f"zero rows: {spoilt} of {int(unused.sum())} have noise in step {number}"


def dense(result):
    """A step's gradients in float64. FSDP gives zeros where DDP gives None."""
    return {
        name: torch.zeros(shape).double() if own is None else own.double().view(shape)
        for name, shape in SHAPES.items()
        for own in [result.gradients[name]]
    }


def steps_that_differ(loop, first, second):
    return [
        number
        for number, (step, a, b) in enumerate(zip(loop.steps, first, second, strict=False))
        if not step.overflows and not same_bits(list(a.values()), list(b.values()))
    ]


def check(seed):
    loop = draw(seed)
    if loop.interface == "fully_shard" and not atomo_takes_fully_shard():
        pytest.skip("this torch's fully_shard takes no other reduce-scatter")
    faults = list(faults_of(loop))
    assert not faults, "\n".join([*faults, str(loop)])


def atomo_takes_fully_shard():
    from torch.distributed.fsdp import FSDPModule

    return hasattr(FSDPModule, "set_custom_reduce_scatter")


@pytest.mark.parametrize("seed", QUICK_SEEDS)
def test_a_drawn_loop(seed):
    check(seed)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(700))
def test_many_drawn_loops(seed):
    check(seed)


def test_the_quick_loops_have_every_feature():
    loops = list(map(draw, QUICK_SEEDS))
    steps = [step for loop in loops for step in loop.steps]
    passes = [own for step in steps for own in step.passes]
    assert {loop.interface for loop in loops} == set(INTERFACES)
    assert {loop.ranks for loop in loops} == {1, 2, 3, 4}
    for feature in (
        "accumulates_without_no_sync",
        "joins",
        "resumes_at",
        "frozen",
        "tied",
        "sparse",
    ):
        assert any(getattr(loop, feature) for loop in loops), feature
    assert any(step.overflows for step in steps)
    assert any(own.unused_on for own in passes)
    assert any(own.scaled_by != 1 for own in passes)


def eight_passes(syncs):
    passes = [Pass(syncs or last, frozenset(), 1.0, False) for last in [False] * 7 + [True]]
    return dataclasses.replace(
        draw(0),
        method="qsgd:bits=4",
        exchange=None,
        ranks=2,
        steps=(Step(tuple(passes), True, False, False),),
        steps_of_rank=(1, 1),
        resumes_at=None,
        sparse=False,
        channels_last=False,
    )


@pytest.mark.parametrize(
    ("way", "syncs", "found"),
    [
        (CodesTheRunningSum, False, set()),
        (CodesTheRunningSum, True, {"variance"}),
        (SpreadsNoise, False, {"zero rows"}),
    ],
)
def test_a_planted_fault_shows(way, syncs, found):
    faults = faults_of(eight_passes(syncs), way)
    assert {fault.partition(":")[0] for fault in faults} == found
