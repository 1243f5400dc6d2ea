"""Train a small GPT under plain DDP, on the text of Python's own language reference.

This script knows nothing of Atomo, and needs only torch. It uses GPUs and NCCL where there are
GPUs, and otherwise the CPU and Gloo. docs/start/two-machines.md runs it with and without Atomo.

    torchrun --nproc-per-node 2 plain_gpt.py
"""

import argparse
import os
import statistics
import time
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

VOCABULARY = 256  # Each byte of the text is a token.
CONTEXT = 64
WIDTH = 384
HEADS = 6
DEPTH = 4


class GPT(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens = nn.Embedding(VOCABULARY, WIDTH)
        self.positions = nn.Parameter(0.1 * torch.randn(CONTEXT, WIDTH))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                WIDTH, HEADS, 4 * WIDTH, 0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(DEPTH)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, VOCABULARY))

    def forward(self, tokens: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, tokens.device)
        hidden = self.tokens(tokens) + self.positions
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), targets.flatten())


def train(device: torch.device, steps: int, batch_size: int) -> None:
    text = " ".join(" ".join(topics.values()).split()).encode()
    windows = torch.tensor(list(text), device=device).unfold(0, CONTEXT + 1, 1)
    torch.manual_seed(dist.get_rank())  # DDP gives every rank the first one's weights.
    model = DistributedDataParallel(GPT().to(device))
    optimizer = torch.optim.AdamW(model.parameters(), 5e-4, fused=True)

    losses, seconds = [], []
    for step in range(1, steps + 1):
        start = time.perf_counter()
        batch = windows[torch.randint(len(windows), [batch_size])]
        loss = model(batch[:, :-1], batch[:, 1:])
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())  # This waits for a GPU, so the time is a whole step's.
        seconds.append(time.perf_counter() - start)
        if dist.get_rank() == 0 and (step % 20 == 0 or step == steps):
            mean_loss, milliseconds = statistics.mean(losses), 1000 * statistics.median(seconds)
            print(f"step {step}: loss {mean_loss:.3f}, {milliseconds:.0f} ms a step", flush=True)
            losses, seconds = [], []


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a small GPT under plain DDP.")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--batch-size", type=int, default=2, help="sequences on each rank")
    options = parser.parse_args()

    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    train(device, options.steps, options.batch_size)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
