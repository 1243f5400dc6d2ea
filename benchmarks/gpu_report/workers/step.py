"""One rank measures the time and the peak memory that the hook adds to a whole training step."""

import copy
import gc

import torch
from torch.nn.parallel import DistributedDataParallel

import atomo
from gpu_report.record import Row
from gpu_report.workers import models, rank

PLAIN = "plain DDP"
METHODS = ["qsgd:bits=4", "hadamard:bits=2", "spectral:s=3", "lowrank:rank=4", "tight"]
WARM_UP_STEPS = 3  # DDP rebuilds its buckets in the second step.


def measure(workload: models.Workload, method: str, device: torch.device) -> Row:
    gc.collect()
    rank.reset_peak_memory(device)
    baseline_mb = rank.peak_memory_mb(device)
    model = DistributedDataParallel(copy.deepcopy(workload.model))
    state = None if method == PLAIN else atomo.register(model, method)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    losses = []

    def step() -> None:
        optimizer.zero_grad()
        loss = workload.loss(model)
        loss.backward()
        optimizer.step()
        losses.append(loss.detach())

    for _ in range(WARM_UP_STEPS):
        step()
    rank.reset_peak_memory(device)
    row: Row = {"step_ms": rank.median_ms(device, step, 11 if device.type == "cuda" else 3)}
    row["peak_mb"] = rank.peak_memory_mb(device) - baseline_mb

    if not losses[-1] < losses[0]:
        row["problem"] = f"the loss on one batch went from {losses[0]:.4f} to {losses[-1]:.4f}"
    if state is not None:
        stats = state.stats()
        if stats["steps"] != len(losses) or stats["payload_bytes"] > 0.9 * stats["dense_bytes"]:
            row["problem"] = "the hook did not compress every step"
    return row


def main() -> None:
    with rank.joined() as device:
        for make in models.WORKLOADS:
            workload = make(device)
            # The first steps leave workspaces behind, which must not count for plain DDP alone.
            measure(workload, PLAIN, device)
            plain = measure(workload, PLAIN, device)
            rank.report({"model": workload.name, "method": PLAIN, **plain})
            for method in METHODS:
                with rank.reported(model=workload.name, method=method) as row:
                    row |= measure(workload, method, device)
                    row["added_ms"] = row["step_ms"] - plain["step_ms"]
                    row["added_mb"] = row["peak_mb"] - plain["peak_mb"]


if __name__ == "__main__":
    main()
