"""A Horovod script. Only the line that imports `hvd` is Atomo's, unless you pass a method.

mpirun -n 2 python examples/horovod_fashion_mnist.py --compression qsgd:bits=4
torchrun --standalone --nproc-per-node 2 examples/horovod_fashion_mnist.py
"""

import argparse
import itertools

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import atomo.horovod as hvd  # Was: import horovod.torch as hvd
import fashion


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a small CNN on Fashion-MNIST.")
    parser.add_argument("--compression", default="none", help="none, fp16 or an Atomo method")
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--steps", type=int, help="end each epoch, and its test, at this many")
    parser.add_argument("--batch-size", type=int, default=64, help="on each rank")
    parser.add_argument("--lr", type=float, default=0.02, help="for one rank")
    args = parser.parse_args()

    hvd.init()
    device = torch.device("cpu")
    if hvd.nccl_built() and torch.cuda.is_available():
        device = torch.device("cuda", hvd.local_rank() % torch.cuda.device_count())
        torch.cuda.set_device(device)
    torch.set_num_threads(1)
    torch.manual_seed(hvd.rank())

    data = TensorDataset(*fashion.load("train"))
    sampler = DistributedSampler[int](data, num_replicas=hvd.size(), rank=hvd.rank())
    loader = DataLoader(data, args.batch_size, sampler=sampler)

    model = fashion.make_cnn().to(device)
    optimizer = hvd.DistributedOptimizer(
        torch.optim.SGD(model.parameters(), lr=args.lr * hvd.size(), momentum=0.9),
        named_parameters=model.named_parameters(),
        compression=getattr(hvd.Compression, args.compression, args.compression),
    )
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=1, gamma=0.3)
    hvd.broadcast_parameters(model.state_dict(), root_rank=0)
    hvd.broadcast_optimizer_state(optimizer, root_rank=0)

    for epoch in range(args.epochs):
        sampler.set_epoch(epoch)
        model.train()
        for images, labels in itertools.islice(loader, args.steps):
            optimizer.zero_grad()
            F.cross_entropy(model(images.to(device)), labels.to(device)).backward()
            optimizer.step()
        scheduler.step()
        accuracy = evaluate(model.eval(), device, args.steps and args.steps * args.batch_size)
        if hvd.rank() == 0:
            print(f"epoch {epoch + 1} on {hvd.size()} ranks: test accuracy {accuracy:.2%}")


@torch.no_grad()
def evaluate(model: torch.nn.Module, device: torch.device, most: int | None) -> float:
    images, labels = (t[hvd.rank() :: hvd.size()][:most].to(device) for t in fashion.load("test"))
    guesses = torch.cat([model(batch).argmax(1) for batch in images.split(100)])
    counts = torch.tensor([int((guesses == labels).sum()), len(labels)])
    right, total = hvd.allreduce(counts, op=hvd.Sum, name="accuracy").tolist()
    return float(right / total)


if __name__ == "__main__":
    main()
