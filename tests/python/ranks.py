"""Runs a function on real processes that form a process group on loopback."""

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

import pytest
import torch
import torch.distributed as dist

# Ranks are forked from a server that has done the slow imports, so a launch takes a fraction of a
# second. DDP's constructor imports torch._dynamo.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch", "torch._dynamo", "atomo", "pytest"])

# One rank's failure breaks its peers' links. Their errors get this long to arrive, so that the
# report holds the cause whichever comes first.
_GRACE_SECONDS = 1.0


class RankError(AssertionError):
    """A rank raised, died or ran out of time."""


def run_ranks(
    world_size, function, *args, timeout=60.0, may_die=(), may_hang=(), backend="gloo", env=()
):
    """Call the module-level `function(*args)` on each rank, and return the results in rank order.

    Each rank has the default process group, one thread, and the variables in `env`. Ranks in
    `may_die` may end without a result, which is then None. Those in `may_hang` are not waited for.
    No process outlives the call.
    """
    processes, pipes = [], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for rank in range(world_size):
                ours, theirs = _CONTEXT.Pipe()
                call = pickle.dumps((function, args, backend, dict(env)))
                process = _CONTEXT.Process(
                    target=_serve, args=(rank, world_size, f"{folder}/store", timeout, call, theirs)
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


def shared_launch(world_size, checks, **options):
    """A test for each of `checks`, which take no arguments and all run in one launch.

    Assign the result to a name that starts with `test_`. A check that fails on some ranks only may
    leave them out of step, so look at the first failure.
    """

    @functools.cache
    def outcomes():
        try:
            return run_ranks(world_size, _run_checks, checks, **options)
        except RankError as error:
            return [[str(error)] * len(checks)]

    @pytest.mark.parametrize("index", range(len(checks)), ids=[c.__name__ for c in checks])
    def test(index):
        failures = [of_rank[index] for of_rank in outcomes() if of_rank[index]]
        assert not failures, "\n".join(failures)

    return test


def _run_checks(checks):
    failures = []
    for check in checks:
        try:
            check()
            failures.append(None)
        except (Exception, pytest.fail.Exception):
            failures.append(f"rank {dist.get_rank()} raised:\n{traceback.format_exc()}")
            print(failures[-1], flush=True)  # In case the ranks hang next.
    return failures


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


def _serve(rank, world_size, store, timeout, call, pipe):
    try:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        gc.freeze()  # Walking the server's objects would copy their pages.
        torch.set_num_threads(1)
        function, args, backend, env = pickle.loads(call)
        os.environ.update(env)
        dist.init_process_group(
            backend,
            store=dist.FileStore(store, world_size),
            rank=rank,
            world_size=world_size,
            # Longer than the launch's own, so that a hang cannot pass for a reported error.
            timeout=timedelta(seconds=2 * timeout),
        )
        # Plain pickle copies tensors; multiprocessing's would share memory with a dying process.
        reply = pickle.dumps((function(*args), None))
    except BaseException:
        reply = pickle.dumps((None, f"raised:\n{traceback.format_exc()}"))
    pipe.send_bytes(reply)
    pipe.poll(None)  # Slower peers may still need this rank's sockets.
    os._exit(0)
