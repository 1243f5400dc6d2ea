"""Time the "atomo" backend: ResNet-18's exchange beside the hook, and small sums beside Gloo.

Run directly (as root), it joins two ranks by a shaped link at each rate. Under torchrun it uses
the ranks and the network that it is given.
"""

import argparse
import os
import statistics
import time
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import hooks
import launcher
import resnet
from report import print_table

METHOD = "qsgd:bits=4"
HOOK, BACKEND = "atomo.register", '"atomo" backend'
SMALL_BYTES = (4, 16384)
CALLS_IN_A_TURN = 20


def exchange_rows(group: Any, repeats: int) -> list[list[str]]:
    stored = resnet.gradients(seed=dist.get_rank())
    exact = hooks.flat([*stored]) / dist.get_world_size()
    dist.all_reduce(exact)
    models = {
        hooks.PLAIN: hooks.wrap(resnet.Replay(stored), hooks.PLAIN, bucket_view=False),
        HOOK: hooks.wrap(resnet.Replay(stored), METHOD, bucket_view=False),
        BACKEND: DistributedDataParallel(resnet.Replay(stored), process_group=group),
    }
    seconds = hooks.median_seconds(models, lambda model: model(None).backward, repeats)
    if atomo.backend_stats(group)["dense_bytes"] != (hooks.WARM_UP_STEPS + repeats) * 4 * len(
        exact
    ):
        raise RuntimeError("the backend did not compress every bucket")
    return [
        [
            name,
            f"{seconds[name] * 1e3:.1f}",
            f"{seconds[name] / seconds[HOOK]:.2f}",
            f"{hooks.verified_error(name if name == hooks.PLAIN else METHOD, model, exact):.2g}",
        ]
        for name, model in models.items()
    ]


def small_sum_row(gloo: Any, ours: Any, num_bytes: int, turns: int) -> list[str]:
    """Medians of single calls. Taking turns spreads any noise evenly."""
    seconds: dict[Any, list[float]] = {gloo: [], ours: []}
    values = torch.empty(num_bytes // 4)
    for _ in range(turns):
        for group, own in seconds.items():
            for _ in range(CALLS_IN_A_TURN):
                values.fill_(0.1)
                start = time.perf_counter()
                dist.all_reduce(values, group=group)
                own.append(time.perf_counter() - start)
            if not values.allclose(torch.tensor(0.1 * dist.get_world_size())):
                raise RuntimeError(f"a sum of {num_bytes} bytes is not exact")
    peer, backend = map(statistics.median, seconds.values())
    return [str(num_bytes), f"{peer * 1e6:.0f}", f"{backend * 1e6:.0f}", f"{backend / peer:.2f}"]


def measure(options: argparse.Namespace) -> None:
    launcher.join()
    os.environ["ATOMO_METHOD"] = METHOD
    gloo, ours = dist.new_group(backend="gloo"), dist.new_group(backend="atomo")
    exchange = exchange_rows(ours, options.repeats)
    small = [small_sum_row(gloo, ours, size, 5 * options.repeats) for size in SMALL_BYTES]
    if dist.get_rank() == 0:
        print_table([METHOD, "Exchange, ms", "Over the hook's", "Squared error"], exchange)
        print_table(["Exact all-reduce, bytes", "Gloo, µs", "Backend, µs", "Over Gloo's"], small)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", nargs="+", default=["1gbit"])
    parser.add_argument("--repeats", type=int, default=21)
    options = parser.parse_args()
    launcher.run_at_each(options.rates, lambda: measure(options))


if __name__ == "__main__":
    main()
