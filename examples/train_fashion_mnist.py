"""Train a CNN on Fashion-MNIST with each method in turn, and compare them.

torchrun --standalone --nproc-per-node 2 examples/train_fashion_mnist.py
"""

import argparse
import os
import time

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

import atomo
import fashion

Data = tuple[torch.Tensor, torch.Tensor]


def train(method: str, data: Data, options: argparse.Namespace) -> tuple[nn.Module, atomo.Stats]:
    images, labels = data
    torch.manual_seed(options.seed)
    model = DistributedDataParallel(fashion.make_cnn().to(images.device))
    state = atomo.register(model, method, seed=options.seed)  # The one line that Atomo needs.

    # Every rank draws the same order, and takes its own part of each batch.
    rank, ranks = dist.get_rank(), dist.get_world_size()
    order = torch.cat([torch.randperm(len(images)) for _ in range(options.epochs)])
    steps = len(order) // (ranks * options.batch_size)
    batches = order[: steps * ranks * options.batch_size].view(steps, ranks, -1)[:, rank]
    batches = batches[: options.steps]

    optimizer = torch.optim.SGD(model.parameters(), options.lr, momentum=0.9, weight_decay=5e-4)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, total_iters=len(batches))
    for batch in tqdm(batches, desc=method, unit="step", disable=rank != 0):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return model.module, state.stats()


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not 1 or more")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", default=["dense", "qsgd:bits=4", "spectral:s=3"])
    parser.add_argument("--epochs", type=positive, default=3)
    parser.add_argument("--steps", type=positive, help="stop after this many")
    parser.add_argument("--batch-size", type=positive, default=32, help="on each rank")
    parser.add_argument("--lr", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cuda", action="store_true", help="one GPU a rank, over NCCL")
    options = parser.parse_args()
    try:
        options.methods = [atomo.Codec(method).method for method in options.methods]
    except ValueError as error:
        parser.error(str(error))
    if "LOCAL_RANK" not in os.environ:
        parser.error("start this with: torchrun --standalone --nproc-per-node 2")
    return options


def main() -> None:
    options = parse_options()
    device = torch.device("cpu")
    if options.cuda:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if options.cuda else "gloo")
    training, test = (
        (images.to(device), labels.to(device))
        for images, labels in map(fashion.load, ("train", "test"))
    )

    width = max(len(name) for name in ["method", *options.methods])
    table = [f"{'method':<{width}}  accuracy  MB received  compression  seconds  of which coding"]
    for method in options.methods:
        start = time.perf_counter()
        model, stats = train(method, training, options)
        seconds = time.perf_counter() - start
        table.append(
            f"{method:<{width}}  {fashion.accuracy(model, *test):8.2%}  "
            f"{stats['wire_bytes'] / 1e6:11.1f}  "
            f"{stats['dense_bytes'] / stats['payload_bytes']:10.1f}x  {seconds:7.1f}  "
            f"{stats['encode_seconds'] + stats['decode_seconds']:15.1f}"
        )
    if dist.get_rank() == 0:
        print("", *table, sep="\n")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
