"""Models come and go, share a process, and live through forks, with nothing left over."""

import contextlib
import gc
import random
import threading
import time

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import atomo
import atomo.horovod as hvd
from atomo._dist.groups import destroy_group
from footprint import bytes_in_use, threads_and_files
from ranks import run_ranks
from trainers import HOOK_FORMS, INTERFACES, Trainer, fail, launch_options
from training import Given, batch, error_of, gradient, matrices, relative_error, same_bits

METHOD = "qsgd:bits=8"
REPEATS = pytest.mark.parametrize("repeats", [3, pytest.param(200, marks=pytest.mark.soak)])


def launch(function, interface, repeats):
    options = launch_options(interface, METHOD)
    return run_ranks(2, function, interface, repeats, timeout=60 + repeats, **options)


def assert_is_the_mean(trainer, result, step):
    of_ranks = [[gradient(p, batch(step, r)) for p in trainer.model.parameters()] for r in (0, 1)]
    assert relative_error(result, [(a + b) / 2 for a, b in zip(*of_ranks, strict=True)]) < 0.02


def wide():
    return Given([torch.zeros(shape) for shape in [(64,), (256, 256), (40, 64)]])


def live_and_die(interface, repeat):
    options = {}
    if interface == "backend":  # Its threads belong to a group.
        options["process_group"] = dist.new_group()
    form = HOOK_FORMS[repeat % 3] if interface == "register" else interface
    trainer = Trainer(form, wide, f"{METHOD},feedback=on", **options)
    assert_is_the_mean(trainer, trainer.train()[-1], 2)
    assert trainer.compresses()
    if repeat % 2:
        trainer.late_in_backward(fail)
        with pytest.raises(ArithmeticError):
            trainer.step()
    if interface == "backend":
        dist.destroy_process_group(options["process_group"])


def rebuild(interface, repeats):
    def settle():
        for _ in range(2):  # A Horovod reducer goes once all ranks have said so.
            gc.collect()
            hvd.barrier() if interface == "horovod" else dist.barrier()

    if interface == "horovod":
        hvd.init()
    settle()
    before = threads_and_files()
    sizes = []
    for repeat in range(3 + repeats):
        live_and_die(interface, repeat)
        settle()
        assert threads_and_files(before) == before
        sizes.append(bytes_in_use())
    return (sizes[-1] - sizes[2]) / repeats


@REPEATS
@pytest.mark.parametrize("interface", INTERFACES)
def test_a_deleted_model_leaves_no_thread_socket_or_memory(interface, repeats):
    # One of its buckets is 256 KiB. PyTorch's store and its log of collectives grow a little.
    assert max(launch(rebuild, interface, repeats)) < 100_000


def two_models(interface, repeats):
    first, second = Trainer(interface, matrices, METHOD), Trainer(interface, wide, METHOD)
    pauses = random.Random(dist.get_rank())
    for trainer in (first, second):
        trainer.late_in_backward(lambda: time.sleep(pauses.uniform(0, 0.003)))
    results = []
    for step in range(3 + repeats):
        losses = [first.loss(step), second.loss(step)]
        for loss in [sum(losses)] if step % 2 else losses:
            loss.backward()
        for trainer in (second, first):
            results.append(trainer.finish())
            assert_is_the_mean(trainer, results[-1], step)
    assert first.compresses()
    assert second.compresses()
    return results[-4:]


@REPEATS
@pytest.mark.parametrize("interface", INTERFACES)
def test_two_models_share_a_process(interface, repeats):
    assert same_bits(*launch(two_models, interface, repeats))


held = {}


class Probe(torch.utils.data.Dataset):
    """In a loader's process: tries what it inherited, and then destroys that."""

    def __len__(self):
        return 1

    def __getitem__(self, _):
        refusal = str(error_of(held["trainer"].compresses))
        payload = held["codec"].encode(torch.ones(2**18), seed=0)
        held.clear()
        gc.collect()
        return refusal, payload.numpy().tobytes()


def fork_loaders(interface, repeats):
    torch.set_num_threads(2)  # So that the coders have helpers.
    held.update(trainer=Trainer(interface, matrices, METHOD), codec=atomo.Codec())
    payload = held["codec"].encode(torch.ones(2**18), seed=0).numpy().tobytes()

    def load():
        options = {"batch_size": None, "num_workers": 1, "timeout": 30}
        ((refusal, theirs),) = DataLoader(Probe(), multiprocessing_context="fork", **options)
        assert "forked child" in refusal
        assert theirs == payload

    for step in range(repeats):
        loss = held["trainer"].loss(step)
        with contextlib.ExitStack() as cleanup:
            if step % 2:
                cleanup.callback(held["trainer"].late_in_backward(load).remove)
            else:
                load()
            loss.backward()
        result = held["trainer"].finish()
        assert_is_the_mean(held["trainer"], result, step)
    return result


@REPEATS
@pytest.mark.parametrize("interface", INTERFACES)
def test_loaders_fork_between_steps_and_within_them(interface, repeats):
    assert same_bits(*launch(fork_loaders, interface, repeats))


def free_a_group_whose_thread_wants_the_gil():
    group, began, ended = dist.new_group(), threading.Event(), threading.Event()

    def linger(_):
        began.set()
        time.sleep(0.3)
        ended.set()

    if dist.get_rank() == 0:
        dist.all_reduce(torch.ones(1), group=group, async_op=True).get_future().then(linger)
        dist.barrier()
        began.wait()
    else:
        dist.barrier()  # So rank 0's callback is in place, and runs on a thread of the group.
        dist.all_reduce(torch.ones(1), group=group)
    destroy_group(group)
    del group
    return ended.is_set()


def test_a_destroyed_group_joins_its_threads_without_the_gil():
    assert run_ranks(2, free_a_group_whose_thread_wants_the_gil, timeout=20) == [True, False]
