"""Memory does not grow with the steps, by as much as the smallest allocation in ten of them."""

import pytest
import torch
import torch.distributed as dist

import atomo
from footprint import bytes_in_use, leak_a_little, resident_bytes
from ranks import run_ranks
from trainers import INTERFACES, Trainer, launch_options
from training import Given

pytestmark = pytest.mark.soak

VARYING = "qsgd:levels=3,block=0,norm=l2,coding=elias"
METHODS = [VARYING, "lowrank:rank=2", "spectral:s=2,draw=independent", "hadamard:exchange=scatter"]
# PyTorch logs its last 2,000 collectives, and the sizes of varying payloads set fewer records.
WARM_UP_STEPS = 2500
MOST_BYTES_A_STEP = 3.2


def stepper(interface):
    """The hook takes a method for each layer, Horovod for each optimizer, and the backend one."""
    if interface == "register":
        overrides = {f"weights.{index}": method for index, method in enumerate(METHODS)}
        trainers = [Trainer("plain", lambda: layers(len(METHODS)), None)]
        trainers[0].state = atomo.register(trainers[0].model, overrides=overrides)
    else:
        methods = METHODS[:2] if interface == "horovod" else [VARYING]
        trainers = [Trainer(interface, lambda: layers(1), method) for method in methods]

    def step(number):
        for trainer in trainers:
            trainer.step(number)
            assert number % 100 or trainer.compresses()

    return step


def layers(count):
    return Given([torch.zeros(32, 32) for _ in range(count)])


def growth(interface, steps):
    """Bytes a step in use and resident, and then in use with a planted leak."""
    step = stepper(interface)

    def per_step(numbers, extra=lambda: None):
        dist.barrier()
        before = bytes_in_use(), resident_bytes()
        for number in numbers:
            step(number)
            extra()
        dist.barrier()
        after = bytes_in_use(), resident_bytes()
        return [(late - early) / len(numbers) for early, late in zip(before, after, strict=True)]

    per_step(range(WARM_UP_STEPS))
    in_use, resident = per_step(range(WARM_UP_STEPS, steps))
    return in_use, resident, per_step(range(steps, steps + 2000), leak_a_little)[0]


@pytest.mark.parametrize("interface", INTERFACES)
def test_memory_is_flat_over_20000_steps(interface):
    options = launch_options(interface, VARYING)
    for in_use, resident, leaking in run_ranks(
        2, growth, interface, 20_000, timeout=1800, **options
    ):
        print(f"{interface}: {in_use:.2f} B a step, {resident:.1f} resident; {leaking:.1f} leaking")
        assert in_use < MOST_BYTES_A_STEP
        assert resident < 100  # Pages come late, and in lumps.
        assert 20 < leaking < 44
