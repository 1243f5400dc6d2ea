"""Runs a function on real processes that form a Gloo group on loopback."""

import gc
import multiprocessing
import os
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from multiprocessing.connection import wait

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


def run_ranks(world_size, function, *args, timeout=60.0, may_die=()):
    """Call the module-level `function(*args)` on each rank, and return the results in rank order.

    Each rank has the default process group and one thread. Ranks in `may_die` may end without a
    result, which is then None. No process outlives the call.
    """
    processes, pipes = [], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for rank in range(world_size):
                ours, theirs = _CONTEXT.Pipe()
                call = pickle.dumps((function, args))
                process = _CONTEXT.Process(
                    target=_serve, args=(rank, world_size, f"{folder}/store", timeout, call, theirs)
                )
                process.start()
                theirs.close()
                processes.append(process)
                pipes.append(ours)
            return _collect(processes, pipes, timeout, may_die)
        finally:
            for process, pipe in zip(processes, pipes, strict=True):
                process.kill()
                process.join()
                pipe.close()


def _collect(processes, pipes, timeout, may_die):
    results, failures = [None] * len(pipes), []
    pending = {pipe: rank for rank, pipe in enumerate(pipes)}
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
        function, args = pickle.loads(call)
        dist.init_process_group(
            "gloo",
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
