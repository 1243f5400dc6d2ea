"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017; MIT licence) and a small CNN for it."""

import gzip
import os
import tempfile
import urllib.request
import zlib
from pathlib import Path

import torch
from torch import nn

_DEBIAN = Path("/usr/share/datasets/fashion-mnist")
_URL = "https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion"


def load(split: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Normalised [n, 1, 28, 28] images and their labels, for "train" or "test"."""
    images, labels = load_bytes(split)
    return images.float().sub_(72.9).div_(90.0), labels


def load_bytes(split: str) -> tuple[torch.Tensor, torch.Tensor]:
    if split not in ("train", "test"):
        raise ValueError(f"the split must be 'train' or 'test', not {split!r}")
    prefix = "train" if split == "train" else "t10k"
    images = _read(f"{prefix}-images-idx3-ubyte.gz", header_bytes=16).view(-1, 1, 28, 28)
    labels = _read(f"{prefix}-labels-idx1-ubyte.gz", header_bytes=8)
    return images, labels.long()


def make_cnn() -> nn.Module:
    def stage(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        return [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU()]

    head = [nn.Flatten(), nn.Linear(64 * 3 * 3, 256), nn.ReLU(), nn.Linear(256, 10)]
    return nn.Sequential(*stage(1, 16), *stage(16, 32), *stage(32, 64), *head)


@torch.no_grad()
def accuracy(model: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> float:
    model.eval()
    predicted = torch.cat([model(part).argmax(1) for part in images.split(250)])
    return float((predicted == labels).float().mean())


def _read(name: str, header_bytes: int) -> torch.Tensor:
    path = _DEBIAN / name
    if not path.exists():
        path = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "atomo", name)
        if not path.exists():
            download(f"{_URL}/{name}", path)
    data = bytearray(gzip.decompress(path.read_bytes()))
    return torch.frombuffer(data, dtype=torch.uint8, offset=header_bytes)


def download(url: str, path: Path) -> None:
    """The file appears whole or not at all, so several ranks may do this at once."""
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            data = response.read()
        gzip.decompress(data)  # Checks the archive's own length and checksum.
    except (OSError, EOFError, zlib.error) as error:
        raise RuntimeError(
            f"Could not download {url} ({error}). "
            "On Debian or Ubuntu, run: apt-get install dataset-fashion-mnist"
        ) from error
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
        partial.write(data)
    os.replace(partial.name, path)
