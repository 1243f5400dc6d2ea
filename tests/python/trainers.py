"""One model's training through any of Atomo's interfaces, behind the same few calls."""

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_wrapper

import atomo
import atomo.horovod as hvd
from training import TINY_BUCKETS, batch, gradients, wrap

INTERFACES = ("register", "backend", "horovod")
# Under a wrapper the worker needs the GIL, for the wrapper's callback.
HOOK_FORMS = ("register", "hook", "wrapped")


def launch_options(interface, method):
    """For `run_ranks`. Every layer of a small model is then compressed, and in its own bucket."""
    env = {"ATOMO_METHOD": method, "ATOMO_MIN_BYTES": "0", "HOROVOD_FUSION_THRESHOLD": "1000"}
    return {"backend": "atomo" if interface == "backend" else "gloo", "env": env}


class Trainer:
    """The backend takes its method from `launch_options`. The parameters never change."""

    def __init__(self, interface, build, method, **options):
        self.optimizer = self.state = None
        if interface == "horovod":
            hvd.init()
            torch.manual_seed(0)
            self.model = build()
            plain = torch.optim.SGD(self.model.parameters(), lr=0)
            self.optimizer = hvd.DistributedOptimizer(plain, self.model.named_parameters(), method)
            return
        own = method if interface in ("register", "hook") else None
        self.model, self.state = wrap(build, own, interface, **TINY_BUCKETS, **options)
        if interface == "wrapped":
            self.state = atomo.HookState(method)
            self.model.register_comm_hook(self.state, fp16_compress_wrapper(atomo.hook))

    def loss(self, step):
        self.model.zero_grad()
        return self.model(batch(step))

    def finish(self):
        """The gradients, after a backward pass."""
        if self.optimizer is not None:
            self.optimizer.step()
        return gradients(self.model)

    def step(self, step=0):
        self.loss(step).backward()
        return self.finish()

    def train(self, steps=3):
        """After three steps, DDP sends nothing but gradients."""
        return [self.step(step) for step in range(steps)]

    def late_in_backward(self, action):
        """From now on, call `action` while the other layers' buckets are under way."""
        return next(self.model.parameters()).register_hook(lambda _: action())

    def compresses(self):
        source = self.optimizer or self.state
        stats = source.stats() if source else atomo.backend_stats(self.model.process_group)
        return 0 < stats["payload_bytes"] < stats["dense_bytes"]


def fail():
    raise ArithmeticError(f"the script's own error, on rank {dist.get_rank()}")
