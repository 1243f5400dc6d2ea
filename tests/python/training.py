"""Small models, and steps on them, for tests of the hook. All but the checks run on the ranks."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import rank_device

FORMS = ("register", "hook")
TINY_BUCKETS = {"bucket_cap_mb": 0.001}


class Cnn(nn.Sequential):
    def __init__(self):
        super().__init__(
            nn.Conv2d(3, 15, 3),
            nn.Tanh(),
            nn.Conv2d(15, 16, 3),
            nn.LayerNorm([16, 4, 4]),
            nn.Flatten(),
            nn.Linear(256, 32),
            nn.Tanh(),
            nn.Linear(32, 24),
        )

    def forward(self, seed):
        return super().forward(noise((4, 3, 8, 8), seed).to(self[0].weight)).square().mean()


class Given(nn.Module):
    """Its gradients are `gradient(parameter, seed)`, whatever its parameters' values."""

    def __init__(self, tensors):
        super().__init__()
        self.weights = nn.ParameterList(tensors)

    def forward(self, seed, skip=()):
        used = [weight for i, weight in enumerate(self.weights) if i not in skip]
        return sum(torch.real(w * gradient(w, seed).conj()).sum().double() for w in used)


def matrices(dtype=torch.float32):
    shapes = [(40, 64), (64,), (16, 8, 3, 3), (48, 200), (33, 65)]
    return Given([torch.zeros(shape, dtype=dtype) for shape in shapes])


def noise(shape, seed, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def gradient(parameter, seed):
    values = noise(parameter.shape, 1000 * seed + parameter.numel(), parameter.dtype)
    return values.to(parameter.device)


def wrap(build, method, form="register", seed=0, **options):
    """A DDP model and its state. The method None gives plain DDP."""
    torch.manual_seed(0)
    model = DistributedDataParallel(build().to(rank_device()), **options)
    if method is None:
        return model, None
    if form == "register":
        return model, atomo.register(model, method, seed=seed)
    state = atomo.HookState(method, seed=seed)
    model.register_comm_hook(state, atomo.hook)
    return model, state


def batch(step, rank=None):
    """The seed of a rank's input."""
    return 10 * step + (dist.get_rank() if rank is None else rank)


def gradients(model):
    return [None if p.grad is None else p.grad.to_dense().clone() for p in model.parameters()]


def backward(model, *inputs):
    model.zero_grad()
    model(*inputs).backward()
    return gradients(model)


def train(model, steps=4):
    """Each step's gradients. Four steps pass every rebuild of the buckets."""
    return [backward(model, batch(step)) for step in range(steps)]


def same_bits(a, b):
    """Of two nests of lists of tensors."""
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same_bits, a, b))
    if a is None or b is None:
        return a is b
    return (a.dtype, a.shape) == (b.dtype, b.shape) and bits(a).equal(bits(b))


def bits(tensor):
    return tensor.detach().flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8)


def relative_error(estimates, truths):
    """Over all the tensors of a step together."""
    pairs = [(a, b) for a, b in zip(estimates, truths, strict=True) if b is not None]
    error = sum((a - b).abs().double().square().sum() for a, b in pairs)
    return float(error / sum(b.abs().double().square().sum() for _, b in pairs)) ** 0.5


def split_group(split_ranks, **options):
    """Some versions of torch split only a world that is bound to a GPU. There the check skips."""
    if not hasattr(dist, "split_group"):
        pytest.skip("this torch has no split_group")
    try:
        return dist.split_group(split_ranks=split_ranks, **options)
    except RuntimeError as error:
        if "No device associated with the default pg" in str(error):
            pytest.skip("this torch splits only a world that is bound to a GPU")
        raise


def error_of(action, *args, **options):
    """The exception that the call raises, or None."""
    try:
        action(*args, **options)
    except Exception as error:
        return error
    return None
