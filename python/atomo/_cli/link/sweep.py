"""Times the dense and the compressed all-reduce at growing sizes, and checks their results."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.distributed as dist

import atomo
from atomo._cli.link.hosts import Layout
from atomo._cli.link.timing import largest, seconds_of
from atomo._cli.link.watch import Watch

_SIDES = [2**power for power in range(6, 13)]  # These square matrices have 16 KiB to 64 MiB.
_SECONDS_OF_REPEATS = 0.2
_MOST_REPEATS = 20
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Row:
    size: int
    dense_seconds: float
    seconds: float
    ratio: float
    error: float
    """The norm of the compressed sum's error, over that of the dense sum."""
    expected_error: float
    cosine: float
    """Of the angle between the two sums."""
    has_same_bits: bool

    @property
    def speedup(self) -> float:
        return self.dense_seconds / self.seconds

    @property
    def fault(self) -> str | None:
        if not self.has_same_bits:
            return "the ranks' sums differ"
        if self.expected_error >= 1 and math.isfinite(self.error):
            return None  # One draw of so noisy a method has no useful bound.
        if not self.error <= 1.5 * self.expected_error + _ROUNDING:
            return f"the error is {self.error:.3g}, where {self.expected_error:.3g} is expected"
        return None if self.cosine > 0 else "the compressed sum is unrelated to the dense one"


def sweep(
    method: str, layout: Layout, bytes_in_flight: float, budget: float, watch: Watch
) -> Iterator[Row]:
    """Yield at least one row, and more while the next should end within `budget` seconds.

    Sizes far below what the link holds in flight would only show its round trip, and are left out.
    """
    reducer = atomo.Reducer(method, compare_every_call=False)
    # A first row loads libraries and kernels, which would make the later ones look too long.
    _measure(reducer, _SIDES[0], layout, watch)
    start = time.monotonic()
    for side in [side for side in _SIDES if 16 * side**2 > bytes_in_flight] or _SIDES[-1:]:
        row_start = time.monotonic()
        row, repeating = _measure(reducer, side, layout, watch)
        yield row
        now = time.monotonic()
        # The next size is four times this one, but is repeated less often.
        next_end = now + 4 * (now - row_start - repeating) + repeating
        if largest([next_end - start], layout.device)[0] > budget:
            return


def _measure(reducer: atomo.Reducer, side: int, layout: Layout, watch: Watch) -> tuple[Row, float]:
    """A row, and the seconds that its calls took after the first two of each kind."""
    device = layout.device
    generator = torch.Generator(device).manual_seed(dist.get_rank())
    values = torch.randn(side, side, generator=generator, device=device)
    exact, dense_times = _time(dist.all_reduce, values, watch)
    # Only the first result is checked, since error feedback would add to the later ones.
    result, times = _time(lambda tensor: reducer.all_reduce({"sum": tensor}), values, watch)
    (layer,) = reducer.stats()["layers"]
    reducer.forget("sum")

    norm = float(exact.norm())
    cosine = float(result.flatten().dot(exact.flatten())) / norm / (float(result.norm()) or 1)
    error = float((result - exact).norm()) / norm
    medians = [statistics.median(own) for own in (dense_times, times)]
    dense_seconds, seconds, expected = largest([*medians, _expected_error(layer, values)], device)
    same = _is_same_on_all_ranks(result)
    row = Row(values.nbytes, dense_seconds, seconds, layer["ratio"], error, expected, cosine, same)
    return row, sum(dense_times[1:] + times[1:])


def _time(
    all_reduce: Callable[[torch.Tensor], object], values: torch.Tensor, watch: Watch
) -> tuple[torch.Tensor, list[float]]:
    """The result of a first call, and the seconds of each later one."""
    result, scratch = values.clone(), torch.empty_like(values)
    first = seconds_of(lambda: all_reduce(result), values.device)
    (first,) = largest([first], values.device)  # This also lines the ranks up.
    times = []
    for _ in range(min(math.ceil(_SECONDS_OF_REPEATS / first), _MOST_REPEATS)):
        watch.note_progress()
        scratch.copy_(values)
        times.append(seconds_of(lambda: all_reduce(scratch), values.device))
    watch.note_progress()
    return result, times


def _expected_error(layer: atomo.LayerStats, values: torch.Tensor) -> float:
    """What coding this rank's values loses, with no link.

    The ranks' values are independent, so their sum loses the same share of its norm.
    """
    codec = atomo.Codec(layer["method"])
    estimate = codec.decode(codec.encode(values, dist.get_rank()))
    variance = float((estimate - values).norm() / values.norm()) ** 2
    if layer["exchange"] == "scatter":  # The sum is coded once more, with its noise.
        variance += variance * (1 + variance)
    return math.sqrt(variance)


def _is_same_on_all_ranks(matrix: torch.Tensor) -> bool:
    """Compare the sums of each row's and each column's bits, which are few enough to send."""
    bits = matrix.view(torch.int32)
    sums = torch.cat([bits.sum(0), bits.sum(1)])
    extremes = torch.stack([sums, -sums])
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    return torch.equal(extremes[0], -extremes[1])
