"""Ends pairs of ranks in several ways, each through the interpreter's finalisation.

`run_ranks` cannot show this, since multiprocessing ends its children with os._exit. All ranks are
forked from this process, which has done the imports.

Usage: python exits.py EMPTY_FOLDER REPEATS ENDING/INTERFACE...
Prints a line of JSON for each run: its case, and what was wrong with it, if anything.
"""

# ruff: noqa: E402
import atexit
import contextlib
import ctypes
import gc
import json
import os
import random
import signal
import sys
import threading
import time
import weakref
from pathlib import Path

# Handlers run from last to first, and this one must not come between a script and Atomo's own.
at_exit = []
atexit.register(lambda: [action() for action in at_exit])
sys.modules["triton"] = None  # PyTorch would load it, and each fork would take longer.

import torch
import torch._dynamo  # DDP imports it; here, that happens once.
import torch.distributed as dist

import atomo.horovod as hvd
from atomo.horovod._fusion import Fusion
from trainers import HOOK_FORMS, Trainer, fail, launch_options
from training import Cnn

METHOD = "qsgd"
# The group's timeout is PyTorch's 30 minutes.
MOST_SECONDS = 60
# Longer than a rank that is being stopped waits for a peer.
LATE_SECONDS = 3
PAIRS_AT_ONCE = 8
# Taking PyTorch apart is most of an exit's time, so other runs leave that out.
WHOLE_EXITS = ("returning",)
REPEATS_BETWEEN_WHOLE_EXITS = 25

# How a rank may end: its exit code, and words in its output. An empty list is a frozen rank.
QUIETLY = (0, "")
BY_ITS_ERROR = (1, "ArithmeticError: the script's own error")
BY_CTRL_C = (-signal.SIGINT, "KeyboardInterrupt")
BY_ITS_PEER = (1, "Error: ")
NEVER_SAID = ("terminate called", "Fatal Python error", "Exception in thread")

ENDINGS = {}
alive = []  # Until the modules are torn down.


class Sparse(torch.nn.Embedding):
    def __init__(self):
        super().__init__(50, 4, sparse=True)

    def forward(self, seed):
        return super().forward(torch.tensor([seed])).sum()


def ending(of_rank_0, of_rank_1):
    def note(function):
        ENDINGS[function.__name__] = (function, [of_rank_0, of_rank_1])
        return function

    return note


def ctrl_c_after(seconds, processes=()):
    def press():
        for process in processes or [os.getpid()]:
            os.kill(process, signal.SIGINT)

    threading.Timer(seconds, press).start()


def freeze_rank_1(trainer):
    """Horovod's goes on until the ranks have agreed to exchange a bucket."""

    def freeze(*_):
        signal.raise_signal(signal.SIGSTOP)

    if dist.get_rank() == 0:
        return
    if trainer.optimizer is not None:
        Fusion._reduce = freeze
        trainer.step()
    freeze()


def start_sums():
    tensors = [torch.ones(20_000) for _ in range(8)]
    if hvd.is_initialized():
        handles = [hvd.allreduce_async_(tensor, op=hvd.Sum) for tensor in tensors]
        return tensors, lambda: [hvd.synchronize(handle) for handle in handles]
    futures = [dist.all_reduce(t, async_op=True).get_future().then(lambda _: 0) for t in tensors]
    return tensors, lambda: torch.futures.wait_all(futures)


@ending([QUIETLY], [QUIETLY])
def destroying_the_group(trainer, _):
    dist.destroy_process_group() if trainer.optimizer is None else hvd.shutdown()


@ending([QUIETLY], [QUIETLY])
def returning(*_):
    pass


@ending([QUIETLY], [QUIETLY])
def work_in_flight(trainer, _):
    """Nor is the group destroyed."""
    if trainer.state is None:
        start_sums()
    trainer.late_in_backward(fail)
    with contextlib.suppress(ArithmeticError):
        trainer.step()


@ending([BY_ITS_ERROR], [BY_ITS_ERROR, BY_ITS_PEER])
def exception_in_backward(trainer, repeat):
    if dist.get_rank() == 0 or repeat % 2 == 0:
        trainer.late_in_backward(fail)
    trainer.step()


@ending([BY_CTRL_C, BY_ITS_PEER], [BY_CTRL_C, BY_ITS_PEER])
def ctrl_c(trainer, repeat):
    """As in a terminal, it reaches both ranks, at any point of a step."""
    processes = [None, None]
    dist.all_gather_object(processes, os.getpid())
    if dist.get_rank() == 0:
        ctrl_c_after(random.Random(repeat).uniform(0.005, 0.03), processes[::-1])
    while True:
        trainer.step()


@ending([BY_CTRL_C], [])
def ctrl_c_with_a_frozen_peer(trainer, _):
    freeze_rank_1(trainer)
    ctrl_c_after(0.5)
    try:
        trainer.step()
    finally:
        # Python raises KeyboardInterrupt at its next call. The step ends with a RuntimeError, and
        # older versions of torch make no call while that unwinds.
        time.sleep(0)


@ending([BY_CTRL_C], [])
def ctrl_c_in_a_sparse_sum(*_):
    trainer = Trainer("register", Sparse, METHOD)
    trainer.train()
    ctrl_c_with_a_frozen_peer(trainer, 0)


@ending([QUIETLY], [])
def ctrl_c_then_a_checkpoint(trainer, _):
    try:
        ctrl_c_with_a_frozen_peer(trainer, 0)
    except KeyboardInterrupt:
        assert trainer.state.state_dict()["layers"]
        return dist.destroy_process_group()
    fail()


@ending([BY_ITS_ERROR], [])
def exception_with_a_frozen_peer(trainer, _):
    freeze_rank_1(trainer)
    trainer.late_in_backward(lambda: (time.sleep(0.2), fail()))
    trainer.step()


@ending([QUIETLY], [])
def caught_exception_with_a_frozen_peer(trainer, _):
    with contextlib.suppress(ArithmeticError):
        exception_with_a_frozen_peer(trainer, 0)


@ending([QUIETLY], [])
def deletion_with_a_frozen_peer(*_):
    trainer = Trainer("register", Cnn, METHOD)
    trainer.train()
    caught_exception_with_a_frozen_peer(trainer, 0)
    model = weakref.ref(trainer.model)
    del trainer
    gc.collect()
    assert model() is None


def wait_for_a_late_peer(trainer):
    time.sleep(LATE_SECONDS * dist.get_rank())
    trainer.step()


@ending([QUIETLY], [QUIETLY])
def a_handler_of_ones_own_keeps_a_late_peer(trainer, _):
    pressed = []
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    ctrl_c_after(0.1)
    wait_for_a_late_peer(trainer)
    assert pressed


@ending([QUIETLY], [QUIETLY])
def a_ctrl_c_that_is_over_keeps_a_late_peer(trainer, _):
    with contextlib.suppress(KeyboardInterrupt):
        ctrl_c_after(0)
        time.sleep(MOST_SECONDS)
    for _ in range(20):
        time.sleep(0.05)
    wait_for_a_late_peer(trainer)


@ending([QUIETLY], [QUIETLY])
def a_plain_exit_serves_a_late_peer(*_):
    time.sleep(LATE_SECONDS * dist.get_rank())
    tensors, wait = start_sums()
    if dist.get_rank() == 1:
        wait()
        assert all(tensor.allclose(torch.tensor(2.0)) for tensor in tensors)


def spare_the_libraries():
    """Atomo's modules and the models still go, but no other module or library is torn down."""
    own = ("__main__", "atomo", "builtins", "sys", "torch.distributed.distributed_c10d")
    spared = [sys.modules.pop(name) for name in [*sys.modules] if not name.startswith(own)]
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(spared))
    libc = ctypes.CDLL(None)
    libc.on_exit(libc._exit, None)


def run_rank(rank, prefix, case, repeat):
    name, interface = case.split("/")
    if interface == "hooks":
        interface = HOOK_FORMS[repeat % len(HOOK_FORMS)]
    if name in WHOLE_EXITS or (repeat + 1) % REPEATS_BETWEEN_WHOLE_EXITS == 0:
        at_exit.append(gc.unfreeze)
    else:
        at_exit.append(spare_the_libraries)
    output = os.open(f"{prefix}.{rank}", os.O_WRONLY | os.O_CREAT)
    for stream in (1, 2):
        os.dup2(output, stream)
    signal.alarm(MOST_SECONDS)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    options = launch_options(interface, METHOD)
    os.environ.update(options["env"])
    store = dist.FileStore(prefix, 2)
    dist.init_process_group(options["backend"], store=store, rank=rank, world_size=2)
    trainer = Trainer(interface, Cnn, METHOD)
    alive.append(trainer)
    trainer.train()
    assert trainer.compresses()
    ENDINGS[name][0](trainer, repeat)


def report(prefix, case, processes):
    wrong = []
    for rank, valid in enumerate(ENDINGS[case.split("/")[0]][1]):
        if not valid:
            os.kill(processes[rank], signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(processes[rank], 0)[1])
        said = Path(f"{prefix}.{rank}").read_text()
        fits = not valid or any(code == own and words in said for own, words in valid)
        if not fits or any(words in said for words in NEVER_SAID):
            wrong.append(f"rank {rank} ended with code {code}, and said:\n{said}")
    print(json.dumps([case, "\n".join(wrong)]), flush=True)


def main(folder, repeats, *cases):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    Cnn()(0).backward()
    gc.freeze()  # Walking the imported objects would copy their pages.
    running = []
    for repeat in range(int(repeats)):
        for number, case in enumerate(cases):
            prefix, processes = f"{folder}/{number}-{repeat}", []
            for rank in range(2):
                if (process := os.fork()) == 0:
                    return run_rank(rank, prefix, case, repeat)
                processes.append(process)
            running.append((prefix, case, processes))
            if len(running) == PAIRS_AT_ONCE:
                report(*running.pop(0))
    for run in running:
        report(*run)


if __name__ == "__main__":
    main(*sys.argv[1:])
