"""Time ResNet-18's whole step with `auto` beside the fixed choices, and beside `atomo advise`."""

import argparse
from collections import Counter
from functools import partial

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import hooks
import launcher
import links
import resnet
from atomo._cli.advise import command, measure
from report import print_table

FIXED = [hooks.PLAIN, hooks.FP16, "qsgd:bits=4"]


def compare(options: argparse.Namespace, device: torch.device) -> None:
    loss = partial(resnet.loss_of, batch_size=options.batch_size, seed=dist.get_rank())
    job = measure.Job(resnet.resnet18(), loss, device, dist.new_subgroups(1)[0], repeats=9)
    profiles, link = command.forecast(job, FIXED[2:], dist.get_world_size(), None)
    predicted = [profile.step_seconds(link) for profile in profiles]

    models = {name: hooks.wrap(resnet.resnet18(), name, False) for name in FIXED}
    models["auto"] = automatic = DistributedDataParallel(resnet.resnet18())
    state = atomo.register(automatic, "auto")
    while state.choice() is None:
        automatic.zero_grad()
        hooks.training_step(automatic, options.batch_size)()
    # A slow link is a steady one, and its steps are long.
    repeats = 3 if link.bytes_a_second < 5e7 else options.repeats
    seconds = hooks.median_seconds(
        models, partial(hooks.training_step, batch_size=options.batch_size), repeats
    )
    for name, model in models.items():
        hooks.shared_gradient(name, model)

    shares = Counter[str]()
    for layer in state.stats()["layers"]:
        shares[layer["method"]] += layer["dense_bytes"]
    chosen = ", ".join(f"{name} {size / shares.total():.0%}" for name, size in shares.most_common())
    rows = [
        [name, f"{seconds[name] * 1e3:.0f}", f"{own * 1e3:.0f}", f"{own / seconds[name] - 1:+.0%}"]
        for name, own in zip(FIXED, predicted, strict=True)
    ]
    rows.append(["auto", f"{seconds['auto'] * 1e3:.0f}", "", ""])
    if dist.get_rank() == 0:
        print_table(["", "Step, ms", "Predicted, ms", "Error"], rows)
        best = min(seconds[name] for name in FIXED)
        print(f"\nauto takes {seconds['auto'] / best:.2f} of the best one's time, with {chosen}")


def run_rank(options: argparse.Namespace) -> None:
    # The models go first, since PyTorch can deadlock if DDP is the last to hold a Gloo group.
    compare(options, launcher.join())
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rates", nargs="+", default=["100mbit", "1gbit", "10gbit", links.UNSHAPED]
    )
    parser.add_argument("--repeats", type=int, default=11)
    parser.add_argument("--batch-size", type=int, default=8, help="on each rank")
    options = parser.parse_args()
    launcher.run_at_each(options.rates, lambda: run_rank(options))


if __name__ == "__main__":
    main()
