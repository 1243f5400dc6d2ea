"""A real gradient's singular values, and what spectral and entry-wise atoms cost it."""

from pathlib import Path
from statistics import fmean

import torch
from torch.nn.functional import cross_entropy

import atomo
from paper import data
from paper.models import MODELS
from paper.records import Record, rounded
from paper.sizes import Gradients

BUDGET = 3
_STEP_SIZE = 2.0**-5
_ENTRY_BYTES = 8  # A value and its index.


def run(settings: Gradients, results: Path, data_folder: Path) -> None:
    record = Record(results, "gradients", vars(settings) | {"s": BUDGET})
    if record.runs:
        return
    job = settings.job
    images = data.load(job.data, data_folder)
    torch.manual_seed(1)
    model = MODELS[job.model](job.width, images.channels)
    optimizer = torch.optim.SGD(model.parameters(), _STEP_SIZE)
    for step in range(settings.steps + 1):
        optimizer.zero_grad()
        inputs, labels = images.training_batch(1, step, job.batch_size)
        loss = cross_entropy(model(inputs), labels)
        loss.backward()
        optimizer.step()
        if step % 10 == 0:
            print(f"step {step}/{settings.steps}: loss {loss.item():.3f}", flush=True)
    gradients = [p.grad for p in model.parameters() if p.grad is not None and p.shape[2:] == (3, 3)]
    record.add(layers=[describe(gradient.contiguous(), settings.draws) for gradient in gradients])


def describe(gradient: torch.Tensor, draws: int) -> dict[str, object]:
    """Of a 3x3 convolution. Variances are over its squared norm."""
    matrix = gradient.double().reshape(-1, 18)
    singular_values = torch.linalg.svdvals(matrix)
    as_rows = torch.linalg.svdvals(gradient.flatten(1))[:64]
    spectral, spectral_bytes = _variance(
        gradient.reshape(matrix.shape), f"spectral:s={BUDGET}", singular_values, BUDGET, draws
    )
    entries = spectral_bytes // _ENTRY_BYTES
    entry, entry_bytes = _variance(gradient, f"entry:s={entries}", matrix.flatten(), entries, draws)
    return {
        "shape": list(gradient.shape),
        "singular_values": [*map(rounded, (singular_values / singular_values[0]).tolist())],
        "singular_values_as_rows": [*map(rounded, (as_rows / as_rows[0]).tolist())],
        "spectral": {"variance": rounded(spectral), "bytes": spectral_bytes},
        "entry": {"variance": rounded(entry), "bytes": entry_bytes},
        "condition": rounded(condition(matrix)),
    }


def condition(matrix: torch.Tensor) -> float:
    """The paper expects spectral atoms to win where this is at most 1."""
    nuclear = torch.linalg.matrix_norm(matrix, "nuc")
    return float(sum(matrix.shape) * nuclear**2 / matrix.abs().sum() ** 2)


def _variance(
    gradient: torch.Tensor, method: str, coefficients: torch.Tensor, budget: int, draws: int
) -> tuple[float, int]:
    """As the codec's draws show it, once it is seen to match the paper's formula; and the bytes."""
    codec = atomo.Codec(method)
    energy = float(gradient.square().sum())
    errors = []
    for seed in range(draws):
        payload = codec.encode(gradient, seed)
        errors.append(float((codec.decode(payload) - gradient).square().sum()) / energy)
    atoms = coefficients[coefficients != 0]
    expected = float((atoms**2 * (1 / atomo.probabilities(atoms, budget) - 1)).sum()) / energy
    if abs(fmean(errors) / expected - 1) > 0.25:
        raise RuntimeError(f"{method}: the variance is {fmean(errors)}, and should be {expected}")
    return fmean(errors), len(payload)
