"""Time ResNet-18's gradient exchange, and its whole step, beside the hooks that PyTorch ships.

Run directly (as root), it joins two ranks by a shaped link at each rate. Under torchrun it uses
the ranks and the network that it is given.
"""

import argparse
import statistics
import time
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power_sgd
from torch.nn.parallel import DistributedDataParallel

import atomo
import launcher
import resnet
from report import print_table

PLAIN, FP16, POWER_SGD, NOTHING = "plain DDP", "fp16 hook", "PowerSGD, rank 4", "no exchange"
METHODS = ["qsgd:bits=4", "hadamard:bits=2", "tight", "lowrank:rank=4", "spectral:s=3"]
WARM_UP_STEPS = 4  # DDP rebuilds its buckets in the second, and PowerSGD starts in the third.


def wrap(
    model: nn.Module, contender: str, bucket_view: bool, init_sync: bool = True
) -> DistributedDataParallel:
    ddp = DistributedDataParallel(
        model,
        init_sync=init_sync,
        gradient_as_bucket_view=bucket_view,
        # With several buckets, PowerSGD's hook hangs on Gloo.
        bucket_cap_mb=100 if contender == POWER_SGD and dist.get_backend() == "gloo" else None,
    )
    if contender == FP16:
        ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif contender == POWER_SGD:
        state = power_sgd.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
        ddp.register_comm_hook(state, power_sgd.powerSGD_hook)
    elif contender == NOTHING:
        ddp.register_comm_hook(None, debugging_hooks.noop_hook)
    elif contender != PLAIN:
        atomo.register(ddp, contender)
    return ddp


def median_seconds(
    models: dict[str, DistributedDataParallel],
    prepare: Callable[[DistributedDataParallel], Callable[[], None]],
    repeats: int,
) -> dict[str, float]:
    """Time what `prepare` returns, on the slower rank. Taking turns spreads any noise evenly."""
    device = next(iter(models.values())).device
    seconds = torch.zeros(WARM_UP_STEPS + repeats, len(models))
    for turn in seconds:
        for index, model in enumerate(models.values()):
            model.zero_grad()
            step = prepare(model)
            dist.barrier()
            start = time.perf_counter()
            step()
            if device.type == "cuda":
                torch.cuda.synchronize()
            turn[index] = time.perf_counter() - start
    slowest = seconds[WARM_UP_STEPS:].to(device)
    dist.all_reduce(slowest, dist.ReduceOp.MAX)
    return dict(zip(models, map(statistics.median, slowest.T.tolist()), strict=True))


def contender_method(contender: str) -> str:
    return "dense" if contender in (PLAIN, FP16) else atomo.Codec(contender).method


def flat(tensors: list[torch.Tensor | None]) -> torch.Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors if tensor is not None]).double()


def shared_gradient(contender: str, model: nn.Module) -> torch.Tensor:
    result = flat([parameter.grad for parameter in model.parameters()])
    digests = [0] * dist.get_world_size()
    dist.all_gather_object(digests, zlib.crc32(result.cpu().numpy().data))
    if len(set(digests)) > 1 or not result.isfinite().all():
        raise RuntimeError(f"{contender}: the ranks' gradients differ, or are not finite")
    return result


def verify_ranks_agree(contender: str, model: nn.Module) -> None:
    """By a sum of each layer's bits: the weights themselves would take seconds on a slow link."""
    sums = torch.stack([weight.detach().view(torch.int32).sum() for weight in model.parameters()])
    first = sums.clone()
    dist.broadcast(first, 0)
    if not torch.equal(sums, first):
        raise RuntimeError(f"{contender}: the ranks' weights differ")


def verified_error(contender: str, model: nn.Module, exact: torch.Tensor) -> float:
    """The squared error over the mean's squared norm, once the result is known to be sound."""
    result = shared_gradient(contender, model)
    error = float((result - exact).square().sum() / exact.square().sum())
    # An unbiased estimate's part along the mean is the mean, give or take its own noise.
    along = float(result @ exact / exact.square().sum())
    sound = abs(along - 1) < 1e-3 + 0.25 * min(error, 4) ** 0.5
    if contender == POWER_SGD or "feedback=on" in contender_method(contender):
        sound = 0.1 < along < 2  # One step of these sends a part of the mean, and of past errors.
    if not sound:
        raise RuntimeError(f"{contender}: the result is {along:.3f} times the true mean")
    return error


def training_step(model: DistributedDataParallel, batch_size: int) -> Callable[[], None]:
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-3)

    def step() -> None:
        resnet.loss_of(model, batch_size, seed=dist.get_rank()).backward()
        optimizer.step()

    return step


class Figures(NamedTuple):
    """Each maps a contender to a number."""

    exchange_seconds: dict[str, float]
    squared_errors: dict[str, float]
    step_seconds: dict[str, float]


def compare(
    options: argparse.Namespace, device: torch.device, make_model: Callable[[], nn.Module]
) -> Figures:
    contenders = [PLAIN, FP16, POWER_SGD, *options.methods, NOTHING]
    stored = [gradient.to(device) for gradient in resnet.gradients(dist.get_rank(), make_model())]
    exact = flat([*stored]) / dist.get_world_size()
    dist.all_reduce(exact)

    models = {name: wrap(resnet.Replay(stored), name, options.bucket_view) for name in contenders}
    exchange = median_seconds(models, lambda model: model(None).backward, options.repeats)
    errors = {name: verified_error(name, models[name], exact) for name in contenders[:-1]}
    if options.batch_size <= 0:
        return Figures(exchange, errors, {})

    models = {name: wrap(make_model().to(device), name, options.bucket_view) for name in contenders}
    prepare = partial(training_step, batch_size=options.batch_size)
    return Figures(exchange, errors, median_seconds(models, prepare, max(options.repeats // 3, 1)))


def measure(options: argparse.Namespace) -> None:
    exchange, errors, whole = compare(options, launcher.join(options.cuda), resnet.resnet18)
    header = ["", "Exchange, ms", "vs plain", "vs fp16", "vs PowerSGD", "Squared error"]
    rows = [
        [
            name,
            f"{exchange[name] * 1e3:.1f}",
            *(f"{exchange[peer] / exchange[name]:.2f}" for peer in (PLAIN, FP16, POWER_SGD)),
            f"{errors[name]:.2g}" if name in errors else "",
        ]
        for name in exchange
    ]
    if whole:
        header.append("Whole step, ms")
        for row in rows:
            row.append(f"{whole[row[0]] * 1e3:.0f}")
    if dist.get_rank() == 0:
        print_table(header, rows)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", nargs="+", default=["1gbit", "10gbit"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--batch-size", type=int, default=8, help="a rank; 0 skips the whole step")
    parser.add_argument("--bucket-view", action="store_true", help="gradient_as_bucket_view")
    parser.add_argument("--cuda", action="store_true", help="under torchrun: one GPU a rank")
    options = parser.parse_args()
    if options.cuda and not launcher.is_rank():
        parser.error("--cuda needs torchrun")
    launcher.run_at_each(options.rates, lambda: measure(options))


if __name__ == "__main__":
    main()
