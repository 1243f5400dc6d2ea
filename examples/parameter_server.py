"""The paper's set-up: one server and several workers, with the time of a step split by its parts.

torchrun --standalone --nproc-per-node 3 examples/parameter_server.py --method spectral:s=3
"""

import argparse

import torch
import torch.distributed as dist
import torch.nn.functional as F

import atomo
import fashion


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on Fashion-MNIST with a dedicated server.")
    parser.add_argument("--method", default="spectral:s=3")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch-size", type=int, default=64, help="on each worker")
    parser.add_argument("--lr", type=float, default=0.05)
    args = parser.parse_args()
    if args.steps < 1:
        parser.error("--steps must be 1 or more")

    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    images, labels = fashion.load("test" if dist.get_rank() == 0 else "train")
    model = fashion.make_cnn()
    optimizer = torch.optim.SGD(model.parameters(), lr=args.lr)
    server = atomo.ParameterServer(model, optimizer, args.method)

    for _ in range(args.steps):
        if not server.is_server:
            batch = torch.randint(len(labels), [args.batch_size])
            F.cross_entropy(model(images[batch]), labels[batch]).backward()
        server.step()

    everyone = [server.stats()] * dist.get_world_size()
    dist.all_gather_object(everyone, server.stats())
    server.collect_buffers()
    if server.is_server:
        print_split(everyone)
        with torch.no_grad():
            guesses = torch.cat([model.eval()(batch).argmax(1) for batch in images.split(100)])
        print(f"test accuracy on the server: {(guesses == labels).float().mean():.2%}")
    dist.destroy_process_group()


def print_split(everyone: list[atomo.Stats]) -> None:
    print("ms a step   compute    encode  exchange    decode   kB received")
    for rank, stats in enumerate(everyone):
        seconds = [stats["compute_seconds"], stats["encode_seconds"]]
        seconds += [stats["exchange_seconds"], stats["decode_seconds"]]
        times = "".join(f"{1e3 * part / stats['steps']:10.2f}" for part in seconds)
        role = f"worker {rank}" if rank else "server"
        print(f"{role:9}{times}{stats['wire_bytes'] / stats['steps'] / 1e3:14.1f}")


if __name__ == "__main__":
    main()
