"""One run of a transformer of 30 M parameters. Its ranks count as hosts, and are joined by Gloo.

NCCL's kernels spin while they wait, which is slow where eight ranks take turns on one device.
"""

import json
import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import quality_training
from gpu_report import pack
from gpu_report.record import Row
from gpu_report.workers import rank
from quality_tasks import WordTransformer
from tasks import Gpt, Task


class LargeTransformer(WordTransformer):
    """It learns torch's Python source, which is at hand and has more text than a run can read."""

    steps, context, vocabulary, width, depth = 500, 256, 8192, 512, 7
    learning_rate = 1e-3
    hold_out_every = 100

    def __init__(self, device: torch.device) -> None:
        super().__init__(self.text())
        self.inputs, self.targets = self.inputs.to(device), self.targets.to(device)
        self.held_out = self.held_out.to(device)

    def text(self) -> str:
        paths = sorted(Path(torch.__file__).parent.rglob("*.py"))
        return "\n".join(path.read_text("utf-8", "replace") for path in paths)[:25_000_000]

    def model(self) -> nn.Module:
        return Gpt(self.vocabulary, self.context, self.width, self.depth, heads=8)


class Rehearsal(LargeTransformer):
    steps, context, vocabulary, width, depth = 10, 16, 512, 128, 1

    def text(self) -> str:
        return pack.TEXT.read_text(encoding="utf-8")


def train(task: Task, device: torch.device, method: str, seed: int) -> Row:
    torch.manual_seed(seed)
    module = task.model().to(device)
    first_loss = task.score(module)
    # There is one bucket, since with more PowerSGD's hook hangs on Gloo.
    model = DistributedDataParallel(module, bucket_cap_mb=1024, gradient_as_bucket_view=True)
    wire_ratio = quality_training.register(model, task, method, seed)
    optimizer = task.optimizer(model)
    schedule = task.schedule(optimizer)
    hosts = dist.get_world_size()
    for batch in task.global_batches(hosts, seed)[:, dist.get_rank()].to(device):
        optimizer.zero_grad()
        task.loss(model, batch).backward()
        optimizer.step()
        schedule.step()

    weights = nn.utils.parameters_to_vector(module.parameters()).detach().cpu()
    of_first = weights.clone()
    dist.broadcast(of_first, 0)
    if not weights.equal(of_first):
        raise RuntimeError("the ranks' weights differ, or are not finite")
    if not (loss := task.score(module)) < first_loss:
        raise RuntimeError(f"the loss went from {first_loss} to {loss}")
    return {"loss": loss, "ratio": wire_ratio() if hosts > 1 else 1}


def main() -> None:
    dist.init_process_group("gloo")
    os.environ["ATOMO_HOSTS"] = ",".join(f"host{host}" for host in range(dist.get_world_size()))
    task: Task
    if sys.argv[1] == "cuda":
        device = torch.device("cuda", dist.get_rank() % torch.cuda.device_count())
        torch.cuda.set_device(device)
        torch.set_float32_matmul_precision("high")
        task = LargeTransformer(device)
    else:
        task = Rehearsal(device := torch.device("cpu"))
    rank.report(train(task, device, **json.loads(sys.argv[2])))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
