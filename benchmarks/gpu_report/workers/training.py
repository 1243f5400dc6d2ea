"""Two ranks train a CNN and a transformer with each method, from the same weights and batches."""

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from gpu_report import pack
from gpu_report.record import Row
from gpu_report.workers import rank
from tasks import Cnn, Task, Transformer

PLAIN = "plain DDP"
STEPS = 100


class Bounds(NamedTuple):
    least_progress: float  # As a share of the fall in plain DDP's loss.
    least_ratio: float
    most_ratio: float


METHODS = {
    "dense": Bounds(0.97, 0.99, 1.01),
    "qsgd:bits=4": Bounds(0.95, 6, 8),
    "spectral:s=16": Bounds(0.93, 4, 6),  # With fewer atoms it needs a lower learning rate.
    "tight": Bounds(0.93, 28, 33),
}


class PackedCnn(Cnn):
    title = "CNN on Fashion-MNIST"

    def __init__(self, device: torch.device) -> None:
        splits = torch.load(pack.IMAGES, map_location=device, weights_only=True)
        (images, self.targets), (test_images, self.test_labels) = splits["train"], splits["test"]
        spread, mean = torch.std_mean(images.float())
        self.inputs, self.test_images = (images - mean) / spread, (test_images - mean) / spread

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        logits = torch.cat([model(part) for part in self.test_images.split(250)])
        return float(nn.functional.cross_entropy(logits, self.test_labels))


class PackedTransformer(Transformer):
    title = "Transformer on text"

    def __init__(self, device: torch.device) -> None:
        super().__init__(pack.TEXT.read_text(encoding="utf-8"))
        self.inputs, self.targets = self.inputs.to(device), self.targets.to(device)
        self.held_out = self.held_out[:256].to(device)


def train(task: Task, method: str, device: torch.device) -> Row:
    torch.manual_seed(0)
    module = task.model().to(device)
    row: Row = {"task": task.title, "method": method, "steps": task.steps}
    row["first_loss"] = task.score(module.eval())
    model = DistributedDataParallel(module.train())
    state = None if method == PLAIN else atomo.register(model, method)
    optimizer = task.optimizer(model)
    schedule = task.schedule(optimizer)
    for batch in task.batches(dist.get_world_size(), seed=0)[:, dist.get_rank()].to(device):
        optimizer.zero_grad()
        task.loss(model, batch).backward()
        optimizer.step()
        schedule.step()
    row["last_loss"] = task.score(module.eval())

    weights = torch.cat([parameter.detach().flatten() for parameter in module.parameters()])
    of_ranks = [torch.empty_like(weights) for _ in range(dist.get_world_size())]
    dist.all_gather(of_ranks, weights)
    row["ranks_equal"] = all(map(weights.equal, of_ranks))
    if state is not None:
        stats = state.stats()
        row["all_reduced"] = stats["dense_bytes"] == task.steps * weights.nbytes
        row["ratio"] = stats["dense_bytes"] / stats["payload_bytes"]
        row["sent_mb"] = stats["payload_bytes"] / 1e6
        row["received_mb"] = stats["wire_bytes"] / 1e6
    return row


def problem_with(row: Row) -> str | None:
    if not row["ranks_equal"]:
        return "the ranks' weights differ, or are not finite"
    if not row["last_loss"] < 0.8 * row["first_loss"]:
        return "the loss fell by less than a fifth"
    if row["method"] == PLAIN:
        return None
    bounds = METHODS[row["method"]]
    if not row["progress"] >= bounds.least_progress:
        return f"the loss fell by less than {bounds.least_progress:.0%} of plain DDP's fall"
    if not row["all_reduced"]:
        return "the hook did not count every gradient of every step"
    if not bounds.least_ratio <= row["ratio"] <= bounds.most_ratio:
        return f"the ratio is not between {bounds.least_ratio} and {bounds.most_ratio}"
    if not 0.9 < row["received_mb"] / row["sent_mb"] < 1.1:
        return f"the peer's bytes are not near this rank's {row['sent_mb']:.2f} MB of payloads"
    return None


def main() -> None:
    with rank.joined() as device:
        tasks = [PackedCnn(device), PackedTransformer(device)]
        plain_fall = {}
        for method in [PLAIN, *METHODS]:
            for task in tasks:
                task.steps = STEPS
                row = train(task, method, device)
                fall = row["first_loss"] - row["last_loss"]
                if method == PLAIN:
                    plain_fall[task] = fall
                row["progress"] = fall / plain_fall[task]
                rank.report({**row, "problem": problem_with(row)})


if __name__ == "__main__":
    main()
