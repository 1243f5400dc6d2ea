"""One of `atomo doctor`'s two ranks: `python -m atomo._cli.self_check RANK STORE`."""

import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo

_RANKS = 2
_STEPS = 64
_SHAPE = (64, 96)

# These bound a step's squared error, over the squared norm of the mean of two Gaussian matrices.
# Each is about twice what the method's variance gives.
_LIMITS = {"dense": 1e-12, "qsgd:bits=4": 0.06, "spectral:s=16": 4.0}


def verify(method: str, estimates: torch.Tensor, exact: torch.Tensor, stats: atomo.Stats) -> str:
    """Describe `estimates` of `exact`, indexed by rank and step; raise if they are wrong."""
    errors = (estimates[0] - exact).double() / exact.norm()
    error = float(errors.square().sum() / len(errors))
    if not error <= _LIMITS[method]:
        raise RuntimeError(f"{method}: the squared error is {error:.3g}, over {_LIMITS[method]}")
    if not all(torch.equal(estimates[0], other) for other in estimates[1:]):
        raise RuntimeError(f"{method}: the ranks' gradients differ")
    ratio = stats["dense_bytes"] / stats["payload_bytes"]
    if method != "dense":
        # Without bias, the mean of n estimates has an nth of their squared error.
        of_mean = float(errors.mean(0).square().sum())
        if of_mean > 2 * error / len(errors):
            raise RuntimeError(f"{method}: biased; the mean's squared error is {of_mean:.3g}")
        if ratio < 2:
            raise RuntimeError(f"{method}: the compression ratio is only {ratio:.2f}")
    return f"{method:<14} ratio {ratio:.1f}, squared error {error:.2g}"


def _check(method: str) -> str:
    gradients = torch.randn(_RANKS, *_SHAPE, generator=torch.Generator().manual_seed(0))
    layer = nn.Linear(_SHAPE[1], _SHAPE[0], bias=False)
    model = DistributedDataParallel(layer)
    state = atomo.register(model, method)
    own = torch.empty(_STEPS, *_SHAPE)
    for estimate in own:
        model.zero_grad()
        # The output is the weight's transpose, so this makes the rank's gradient the chosen one.
        model(torch.eye(_SHAPE[1])).backward(gradients[dist.get_rank()].T)
        assert layer.weight.grad is not None
        estimate.copy_(layer.weight.grad)
    estimates = torch.empty(_RANKS, *own.shape)
    dist.all_gather(list(estimates), own)
    return verify(method, estimates, gradients.mean(0), state.stats())


def _main(rank: str, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", store=dist.FileStore(store, _RANKS), rank=int(rank), world_size=_RANKS
    )
    for method in _LIMITS:
        print(_check(method), flush=True)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    _main(*sys.argv[1:])
