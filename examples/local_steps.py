"""Each rank trains alone, and every few steps the ranks average how their weights have changed.

torchrun --standalone --nproc-per-node 2 examples/local_steps.py --method tight --period 8
"""

import argparse

import torch
import torch.distributed as dist
import torch.nn.functional as F

import atomo
import fashion


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on Fashion-MNIST with local steps.")
    parser.add_argument("--method", default="tight")
    parser.add_argument("--rounds", type=int, default=60)
    parser.add_argument("--period", type=int, default=8, help="steps between two exchanges")
    args = parser.parse_args()
    if min(args.rounds, args.period) < 1:
        parser.error("--rounds and --period must be 1 or more")

    dist.init_process_group("gloo")
    torch.manual_seed(0)  # All ranks start from the same weights.
    model = fashion.make_cnn()
    torch.manual_seed(1 + dist.get_rank())
    images, labels = fashion.load("train")
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    reducer = atomo.Reducer(args.method)
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    shared = {name: weight.clone() for name, weight in weights.items()}

    for _ in range(args.rounds):
        for _ in range(args.period):
            batch = torch.randint(len(labels), [64])
            optimizer.zero_grad()
            F.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimizer.step()
        changes = {name: weights[name] - shared[name] for name in weights}
        reducer.all_reduce(changes, dist.ReduceOp.AVG)
        for name, weight in weights.items():
            weight.copy_(shared[name].add_(changes[name]))

    if dist.get_rank() == 0:
        print(reducer)
        print(f"test accuracy: {fashion.accuracy(model, *fashion.load('test')):.2%}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
