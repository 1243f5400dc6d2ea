"""Ends pairs of ranks in several ways, each through the interpreter's whole finalisation.

`run_ranks` cannot show this, since multiprocessing ends its children with os._exit.
Usage: python exits.py EMPTY_FOLDER [REPEATS]
"""

import gc
import os
import signal
import sys

import torch
import torch._dynamo  # DDP imports it; here, that happens once.
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_wrapper

import atomo
from training import TINY_BUCKETS, Cnn, train, wrap

ENDINGS = [
    ("register", "destroy_process_group"),
    ("register", "return"),
    ("hook", "return"),
    ("wrapped", "exception"),  # The worker then needs the GIL, for the wrapper's callback.
]
alive = []  # Until the modules are torn down.


def interrupt(_):
    raise ArithmeticError("the user's own error, while buckets are under way")


def run_rank(rank, store, form, ending):
    signal.alarm(60)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(store, 2), rank=rank, world_size=2)
    model, _ = wrap(Cnn, None if form == "wrapped" else "qsgd", form, **TINY_BUCKETS)
    if form == "wrapped":
        model.register_comm_hook(atomo.HookState(), fp16_compress_wrapper(atomo.hook))
    alive.append(model)
    train(model, 3)
    if ending == "destroy_process_group":
        dist.destroy_process_group()
    elif ending == "exception":
        model.module[0].weight.register_hook(interrupt)
        train(model, 1)


def main(folder, repeats=1):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    gc.freeze()  # Collecting the imported objects would be most of each exit.
    for number, (form, ending) in enumerate(ENDINGS * int(repeats)):
        children = []
        for rank in range(2):
            if (child := os.fork()) == 0:
                return run_rank(rank, f"{folder}/{number}", form, ending)
            children.append(child)
        codes = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
        print(f"{form}, {ending}: exit codes {codes}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
