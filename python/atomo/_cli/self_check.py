"""One of `atomo doctor`'s two ranks: `python -m atomo._cli.self_check RANK STORE`."""

import sys
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._core.report import no_reports
from atomo._dist.groups import destroy_group

_RANKS = 2
_STEPS = 64
_SHAPE = (64, 96)
_TOLERANCE = 0.05  # The measured error may differ from the expected by this share of it.
_ROUNDING = 1e-12  # This is the squared error that float32 itself may leave.


def _qsgd_variance(gradient: torch.Tensor) -> torch.Tensor:
    """An entry that lies a fraction f between two levels, a step d apart, adds d² f (1 − f)."""
    blocks = gradient.abs().view(-1, 128)
    step = blocks.amax(1, keepdim=True) / 7  # Four bits give 7 levels above zero.
    fraction = (blocks / step).frac()
    return (step.square() * fraction * (1 - fraction)).sum()


def _hadamard_variance(gradient: torch.Tensor) -> torch.Tensor:
    """A quantiser that loses the share D of a normal law has D / (1 − D) once it is unbiased."""
    lost = 0.1175  # This is the Lloyd–Max quantiser's, with four levels.
    return lost / (1 - lost) * gradient.square().sum()


def _spectral_variance(gradient: torch.Tensor) -> torch.Tensor:
    """The paper's Σ λ² (1/p − 1). No singular value here is so large that its p would pass 1."""
    values: torch.Tensor = torch.linalg.svdvals(gradient)
    chances = 16 * values / values.sum()
    return (values.square() * (1 / chances - 1)).sum()


# Each gives the expected squared error of one coding, from the method's definition alone.
_VARIANCES: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "dense": lambda gradient: torch.zeros(()),
    "qsgd:bits=4": _qsgd_variance,
    "hadamard:bits=2": _hadamard_variance,
    "spectral:s=16": _spectral_variance,
}


def verify(
    method: str, estimates: torch.Tensor, gradients: torch.Tensor, stats: atomo.Stats
) -> str:
    """Describe `estimates` of the mean of the ranks' `gradients`; raise if they are wrong.

    The estimates are indexed by rank and step. Squared errors are over the mean's squared norm.
    """
    exact = gradients.double().mean(0)
    errors = (estimates[0] - exact) / exact.norm()
    error = float(errors.square().sum() / len(errors))
    # The ranks code independently, so their variances add.
    variance = sum(float(_VARIANCES[method](own.double())) for own in gradients)
    expected = variance / len(gradients) ** 2 / float(exact.square().sum())
    figures = f"squared error {error:.3g}, expected {expected:.3g}"
    if not abs(error - expected) <= _TOLERANCE * expected + _ROUNDING:
        raise RuntimeError(f"{method}: {figures}; they must agree within {_TOLERANCE:.0%}")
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
    return f"{method:<16} ratio {ratio:4.1f}, {figures}"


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
    return verify(method, estimates, gradients, state.stats())


def _main(rank: str, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", store=dist.FileStore(store, _RANKS), rank=int(rank), world_size=_RANKS
    )
    for method in _VARIANCES:
        print(_check(method), flush=True)
    dist.barrier()
    destroy_group()


if __name__ == "__main__":
    with no_reports():
        _main(*sys.argv[1:])
