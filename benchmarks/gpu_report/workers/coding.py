"""One rank times each method on a whole model's gradients, beside operations that users know.

The methods' times come from the hook's own statistics, which it takes with the device's events.
All gradients are in one bucket, so nothing else runs on the device meanwhile.
"""

import statistics
from collections import defaultdict
from collections.abc import Callable

import torch
from torch.nn.parallel import DistributedDataParallel

import atomo
from gpu_report.record import Row
from gpu_report.workers import models, rank
from resnet import Replay

METHODS = [
    "qsgd:bits=4",
    "terngrad",
    "lq",
    "hadamard:bits=2",
    "fourier",
    "entry",
    "spectral:s=3",
    "spectral:s=3,shape=rows",  # The paper's fold cannot compress a 1×1 convolution.
    "lowrank:rank=4",
    "tight",
]
WARM_UP_STEPS = 3  # DDP rebuilds its buckets in the second step.
POWER_SGD_RANK = 4


class Gradients:
    def __init__(self, workload: models.Workload) -> None:
        parameters = list(workload.model.parameters())
        self.name = workload.name
        self.layers = list(torch.autograd.grad(workload.loss(workload.model), parameters))
        self.flat = flatten(self.layers)
        self.device = self.flat.device
        self.repeats = 9 if self.flat.is_cuda else 3
        self.copy_ms: float | None = None

    def ms(self, work: Callable[[], object]) -> float:
        work()
        return rank.median_ms(self.device, work, self.repeats)

    def matrices_by_shape(self) -> list[torch.Tensor]:
        """The layers with two dimensions or more, as [out, rest], stacked where those agree."""
        groups = defaultdict(list)
        for matrix in (layer.flatten(1) for layer in self.layers if layer.dim() > 1):
            groups[matrix.shape].append(matrix)
        return [torch.stack(group) for group in groups.values()]

    def figures(self, encode_ms: float, decode_ms: float | None = None) -> Row:
        return {
            "gradient_bytes": self.flat.nbytes,
            "encode_ms": encode_ms,
            "decode_ms": decode_ms,
            "encode_gb_per_s": self.flat.nbytes / encode_ms / 1e6,
            "copies": self.copy_ms and (encode_ms + (decode_ms or 0)) / self.copy_ms,
        }


def flatten(tensors: list[torch.Tensor]) -> torch.Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def inner(first: torch.Tensor, second: torch.Tensor) -> float:
    return float((first * second).sum(dtype=torch.float64))


def squared_error(estimate: torch.Tensor, exact: torch.Tensor) -> float:
    difference = estimate - exact
    return inner(difference, difference) / inner(exact, exact)


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise RuntimeError(problem)


def time_copy(gradients: Gradients, row: Row) -> None:
    copy = torch.zeros_like(gradients.flat)
    gradients.copy_ms = gradients.ms(lambda: copy.copy_(gradients.flat))
    row |= gradients.figures(gradients.copy_ms)
    require(copy.equal(gradients.flat), "the gradients are not finite")


def time_cast(gradients: Gradients, row: Row) -> None:
    narrow = torch.zeros_like(gradients.flat, dtype=torch.bfloat16)
    wide = torch.zeros_like(gradients.flat)
    row |= gradients.figures(
        gradients.ms(lambda: narrow.copy_(gradients.flat)), gradients.ms(lambda: wide.copy_(narrow))
    )
    row["ratio"] = wide.nbytes / narrow.nbytes
    row["squared_error"] = squared_error(wide, gradients.flat)
    require(row["squared_error"] < 2**-16, "the error is more than bfloat16's rounding")


def time_power_sgd(gradients: Gradients, row: Row) -> None:
    """Only its three products are timed, and not its orthogonalisation or its error feedback."""
    stacks = gradients.matrices_by_shape()
    rights = [x.new_empty(len(x), x.shape[2], POWER_SGD_RANK).normal_() for x in stacks]
    lefts = [torch.linalg.qr(x @ right).Q for x, right in zip(stacks, rights, strict=True)]
    estimates = [torch.zeros_like(stack) for stack in stacks]

    def encode() -> None:
        for stack, left, right in zip(stacks, lefts, rights, strict=True):
            torch.bmm(stack, right)
            torch.bmm(stack.mT, left, out=right)

    def decode() -> None:
        for left, right, estimate in zip(lefts, rights, estimates, strict=True):
            torch.bmm(left, right.mT, out=estimate)

    row |= gradients.figures(gradients.ms(encode), gradients.ms(decode))
    estimate, exact = flatten(estimates), flatten(stacks)
    row["squared_error"] = squared_error(estimate, exact)
    is_projection = abs(inner(estimate, exact) / inner(estimate, estimate) - 1) < 0.01
    require(is_projection, "the estimate is not a projection of the gradient")


def time_svd(gradients: Gradients, row: Row) -> None:
    """It is slow, so one matrix of each shape is timed, and counted for all of that shape."""

    def ms_of(matrix: torch.Tensor) -> float:
        factors: list[torch.Tensor] = []
        ms = rank.median_ms(
            matrix.device, lambda: factors.extend(torch.linalg.svd(matrix, full_matrices=False)), 1
        )
        left, values, right = factors
        require(squared_error(left * values @ right, matrix) < 1e-4, "the factors are wrong")
        return ms

    stacks = gradients.matrices_by_shape()
    ms_of(min(stacks, key=lambda stack: stack[0].numel())[0])  # The first call loads the solver.
    row |= gradients.figures(sum(len(stack) * ms_of(stack[0]) for stack in stacks))


def time_method(gradients: Gradients, row: Row) -> None:
    replay = Replay(gradients.layers)
    model = DistributedDataParallel(replay, bucket_cap_mb=gradients.flat.nbytes // 2**20 + 1)
    state = atomo.register(model, row["method"])
    steps = WARM_UP_STEPS + gradients.repeats
    mean = torch.zeros_like(gradients.flat)
    encode_ms, decode_ms, errors = [], [], []
    before = state.stats()
    for _ in range(steps):
        model.zero_grad()
        model(None).backward()
        rank.wait_for(gradients.device)
        after = state.stats()
        encode_ms.append(1e3 * (after["encode_seconds"] - before["encode_seconds"]))
        decode_ms.append(1e3 * (after["decode_seconds"] - before["decode_seconds"]))
        before = after
        estimate = flatten([weight.grad for weight in replay.weights])
        errors.append(squared_error(estimate, gradients.flat))
        mean.add_(estimate, alpha=1 / steps)

    encode, decode = (statistics.median(ms[WARM_UP_STEPS:]) for ms in (encode_ms, decode_ms))
    require(encode > 0 and decode > 0, "the hook's statistics have no time for most steps")
    row |= gradients.figures(encode, decode)
    row["ratio"] = before["dense_bytes"] / before["payload_bytes"]
    row["squared_error"] = errors[0]  # In later steps, feedback also sends earlier errors.
    require(row["ratio"] > 1.1 and errors[0] > 0, "the gradients were not compressed")
    mean_error = squared_error(mean, gradients.flat)
    along = inner(mean, gradients.flat) / inner(gradients.flat, gradients.flat)
    if "feedback=on" in atomo.Codec(row["method"]).method:
        require(mean_error < errors[0] < 1, f"feedback left the mean an error of {mean_error:.3g}")
    else:
        # Independent errors of mean zero shrink by the number of steps, and a bias does not shrink.
        unbiased = mean_error < 2 * statistics.mean(errors) / steps and abs(along - 1) < 0.25
        require(unbiased, f"the mean of {steps} steps has the error {mean_error:.3g}")


def main() -> None:
    timers = {
        "copy": time_copy,
        "cast to bfloat16": time_cast,
        f"PowerSGD's products, rank {POWER_SGD_RANK}": time_power_sgd,
        **dict.fromkeys(METHODS, time_method),
    }
    with rank.joined() as device:
        every = [Gradients(make(device)) for make in models.WORKLOADS]
        plan = [(gradients, *timer) for gradients in every for timer in timers.items()]
        # The slowest comes last, so that it is what a time limit cuts off.
        plan += [(gradients, "torch.linalg.svd", time_svd) for gradients in every]
        for gradients, name, timer in plan:
            with rank.reported(model=gradients.name, method=name) as row:
                timer(gradients, row)


if __name__ == "__main__":
    main()
