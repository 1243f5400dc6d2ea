"""One small training job in each of Atomo's interfaces. All of this runs on the ranks.

A job is made from a method, a shape and a dtype. `step(number)` returns what that step computed.
"""

import warnings

import torch
import torch.distributed as dist
from torch import nn

import atomo
import atomo.horovod as hvd
from atomo._dist import backend as _backend
from training import TINY_BUCKETS, Given, backward, batch, gradient, gradients, noise, wrap

SHAPE = (128, 192)


def layers(shape, dtype, count):
    return Given([torch.zeros(shape, dtype=dtype) for _ in range(count)])


class Hook:
    """Once DDP has rebuilt its buckets there are three, so two are queued behind a failure."""

    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        options = {**TINY_BUCKETS, "init_sync": False}
        self.model, self.state = wrap(lambda: layers(shape, dtype, 3), method, **options)

    def step(self, number):
        return backward(self.model, batch(number))


class Backend(Hook):
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        _backend._environment = _backend._Environment(method, 1024, "anywhere")
        timeout = atomo._dist.groups.timeout_of(dist.group.WORLD)
        group = dist.new_group(backend="atomo", timeout=timeout)
        options = {**TINY_BUCKETS, "init_sync": False, "process_group": group}
        self.model, _ = wrap(lambda: layers(shape, dtype, 3), None, **options)


class Sparse:
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        self.model, _ = wrap(lambda: nn.EmbeddingBag(*shape, sparse=True, dtype=dtype), method)

    def step(self, number):
        self.model.zero_grad()
        self.model(torch.tensor([[batch(number)]])).sum().backward()
        return gradients(self.model)


class Fsdp:
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        warnings.simplefilter("ignore")
        self.model = layers(shape, dtype, 1)
        fully_shard(self.model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
        self.state = atomo.register(self.model, method)

    def step(self, number):
        self.model.zero_grad()
        self.model(batch(number)).backward()
        return [weight.grad.to_local().clone() for weight in self.model.parameters()]


class Horovod:
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        hvd.shutdown()
        hvd.init()
        self.model = layers(shape, dtype, 1)
        self.optimizer = hvd.DistributedOptimizer(
            torch.optim.SGD(self.model.parameters()), self.model.named_parameters(), method
        )
        self.state = self.optimizer.compression_state

    def step(self, number):
        self.optimizer.zero_grad()
        self.model(batch(number)).backward()
        self.optimizer.synchronize()
        return gradients(self.model)


class AllReduce:
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        self.group = dist.new_group(timeout=atomo._dist.groups.timeout_of(dist.group.WORLD))
        self.method, self.shape, self.dtype = method, shape, dtype

    def step(self, number):
        # Its random words cannot be chosen, so it gets values that every method carries exactly.
        tensor = noise(self.shape, number).sign().to(self.dtype)
        atomo.all_reduce(tensor, self.method, group=self.group)
        return [tensor]


class Server:
    def __init__(self, method, shape=SHAPE, dtype=torch.float32):
        self.model = layers(shape, dtype, 1)
        self.server = atomo.ParameterServer(
            self.model, torch.optim.SGD(self.model.parameters()), method
        )
        self.state = self.server.compression_state

    def step(self, number):
        (weight,) = self.model.parameters()
        weight.detach().zero_()
        weight.grad = gradient(weight, batch(number))
        self.server.step()
        return [weight.detach().clone()]
