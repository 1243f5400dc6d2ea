"""Runs a function on real processes that form a process group on loopback."""

import faulthandler
import functools
import gc
import multiprocessing
import os
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

# Ranks are forked from a server that has done the slow imports, so a launch takes a fraction of a
# second. DDP's constructor imports torch._dynamo. None of these starts CUDA, which a fork breaks.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch", "torch._dynamo", "atomo", "pytest"])

# One rank's failure breaks its peers' links. Their errors get this long to arrive, so that the
# report holds the cause whichever comes first.
_GRACE_SECONDS = 1.0

# NCCL refuses two ranks on one GPU only if they have the same host. Each is therefore given a host
# name of its own, and these settings send everything between the hosts through loopback sockets.
_AS_SEPARATE_HOSTS = {"NCCL_NET": "Socket", "NCCL_MNNVL_ENABLE": "0", "NCCL_NVLS_ENABLE": "0"}

_device = torch.device("cpu")


class RankError(AssertionError):
    """A rank raised, died or ran out of time."""


def run_ranks(
    world_size,
    function,
    *args,
    timeout=60.0,
    may_die=(),
    may_hang=(),
    backend="gloo",
    env=(),
    cuda=False,
    bind=False,
):
    """Call the module-level `function(*args)` on each rank, and return the results in rank order.

    Each rank has the default process group, one thread, and the variables in `env`. Ranks in
    `may_die` may end without a result, which is then None. Those in `may_hang` are not waited for.
    With `cuda`, each has a current GPU, which it shares if there are too few, and with `bind` the
    group has that as its `device_id`. No process outlives the call.
    """
    # The fork server's own environment is that of the first launch.
    env = {"CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES"), **dict(env)}
    processes, pipes = [], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for rank in range(world_size):
                ours, theirs = _CONTEXT.Pipe()
                call = pickle.dumps((function, args, backend, cuda, bind))
                process = _CONTEXT.Process(
                    target=_serve,
                    args=(rank, world_size, f"{folder}/store", timeout, env, call, theirs),
                )
                process.start()
                theirs.close()
                processes.append(process)
                pipes.append(ours)
            return _collect(processes, pipes, timeout, may_die, may_hang)
        finally:
            for process, pipe in zip(processes, pipes, strict=True):
                process.kill()
                process.join()
                pipe.close()


def rank_device():
    """Where this rank keeps its tensors."""
    return _device


def shared_launch(world_size, checks, **options):
    """A test for each of `checks`. Assign the result to a name that starts with `test_`."""
    launch = SharedLaunch(world_size, checks, **options)

    @pytest.mark.parametrize("check", checks, ids=[check.__name__ for check in checks])
    def test(check):
        launch.report(check)

    return test


class SharedLaunch:
    """Checks without arguments, which run in order on the same ranks when one is first asked for.

    A check that fails or hangs may leave the ranks out of step, so the rest get new ones. A hang is
    reported with every thread's stack. The options are those of `run_ranks`.
    """

    def __init__(self, world_size, checks, check_timeout=50.0, **options):
        self._launch = functools.partial(run_ranks, world_size, _run_checks, **options)
        self._world_size, self._checks, self._check_timeout = world_size, checks, check_timeout
        self._outcomes = []  # For each check so far, None or the exception that ended it.

    def report(self, check):
        """Return if the check passed on all ranks, and otherwise fail or skip the calling test."""
        index = self._checks.index(check)
        while len(self._outcomes) <= index:
            with tempfile.TemporaryDirectory() as folder:
                self._outcomes += self._run(self._checks[len(self._outcomes) :], Path(folder))
        if self._outcomes[index] is not None:
            raise self._outcomes[index]

    def _run(self, checks, folder):
        failure = None
        try:
            self._launch(checks, folder, self._check_timeout)
        except RankError as error:
            stacks = [
                f"{path.stem}: {path.read_text()}" for path in sorted(folder.glob("*.stacks"))
            ]
            failure = RankError("\n".join([str(error), *(own for own in stacks if "\n" in own)]))
        if not _all_reached(folder, 0, self._world_size):
            return [failure] * len(checks)
        outcomes = []
        while _all_reached(folder, len(outcomes) + 1, self._world_size):
            reason = (folder / f"{len(outcomes) + 1}.0").read_text()
            outcomes.append(pytest.skip.Exception(reason) if reason else None)
        return outcomes if failure is None else [*outcomes, failure]


def _all_reached(folder, count, world_size):
    return all((folder / f"{count}.{rank}").exists() for rank in range(world_size))


def _run_checks(checks, folder, timeout):
    """The file COUNT.RANK says that a rank has passed so many, and holds any reason for a skip."""
    rank, world_size = dist.get_rank(), dist.get_world_size()
    with open(folder / f"rank {rank}.stacks", "w") as stacks:
        faulthandler.enable(stacks)
        for count, check in enumerate([lambda: None, *checks]):
            faulthandler.dump_traceback_later(timeout, file=stacks, exit=True)
            reason = ""
            try:
                check()
            except pytest.skip.Exception as skip:
                reason = skip.msg
            if _device.type == "cuda":
                torch.cuda.synchronize()  # A kernel's fault belongs to the check that queued it.
            (folder / f"{count}.{rank}").write_text(reason)
            while not _all_reached(folder, count, world_size):
                time.sleep(0.002)
        faulthandler.cancel_dump_traceback_later()
        faulthandler.disable()


def _collect(processes, pipes, timeout, may_die, may_hang):
    results, failures = [None] * len(pipes), []
    pending = {pipe: rank for rank, pipe in enumerate(pipes) if rank not in may_hang}
    deadline = time.monotonic() + timeout
    while pending and (ready := wait(list(pending), max(deadline - time.monotonic(), 0))):
        for pipe in ready:
            rank = pending.pop(pipe)
            try:
                results[rank], failure = pickle.loads(pipe.recv_bytes())
            except EOFError:
                processes[rank].join(_GRACE_SECONDS)
                failure = None if rank in may_die else f"died with code {processes[rank].exitcode}"
            if failure:
                failures.append(f"rank {rank} {failure}")
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
    failures += [f"rank {rank} was still running, and was killed" for rank in pending.values()]
    if failures:
        raise RankError("\n".join(failures))
    return results


def _take_gpu(rank, world_size):
    global _device
    count = torch.cuda.device_count()
    if count < world_size:
        os.environ.update(_AS_SEPARATE_HOSTS, NCCL_HOSTID=f"rank{rank}")
    _device = torch.device("cuda", rank % count)
    torch.cuda.set_device(_device)


def _serve(rank, world_size, store, timeout, env, call, pipe):
    try:
        # NCCL's RAS service has a fixed port, which launches side by side would contend for.
        os.environ.update(GLOO_SOCKET_IFNAME="lo", NCCL_SOCKET_IFNAME="lo", NCCL_RAS_ENABLE="0")
        gc.freeze()  # Walking the server's objects would copy their pages.
        torch.set_num_threads(1)
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        os.environ.update({name: value for name, value in env.items() if value is not None})
        # This imports the test's module, which may start CUDA, and so comes after the settings.
        function, args, backend, cuda, bind = pickle.loads(call)
        if cuda:
            _take_gpu(rank, world_size)
        dist.init_process_group(
            backend,
            store=dist.FileStore(store, world_size),
            rank=rank,
            world_size=world_size,
            # Longer than the launch's own, so that a hang cannot pass for a reported error.
            timeout=timedelta(seconds=2 * timeout),
            device_id=_device if cuda and bind else None,
        )
        # Plain pickle copies tensors; multiprocessing's would share memory with a dying process.
        reply = pickle.dumps((function(*args), None))
    except BaseException:
        reply = pickle.dumps((None, f"raised:\n{traceback.format_exc()}"))
    pipe.send_bytes(reply)
    pipe.poll(None)  # Slower peers may still need this rank's sockets.
    os._exit(0)
