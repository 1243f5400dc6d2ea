"""The data sets as 32x32 images, with the paper's augmentation."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import pad

from tasks import fashion

_CROP_MARGIN = 4

Batch = tuple[torch.Tensor, torch.Tensor]


@dataclass(frozen=True, eq=False)
class Data:
    """Images are bytes, [n, channels, 32, 32]."""

    train: Batch
    test: Batch

    @property
    def channels(self) -> int:
        return self.train[0].shape[1]

    def training_batch(self, seed: int, step: int, size: int, share: slice = slice(None)) -> Batch:
        """A worker's share of a step's batch, which depends on the seed and the step alone."""
        images, labels = self.train
        if size > len(labels):
            raise ValueError(
                f"a batch of {size} needs that many images, and there are {len(labels)}"
            )
        epoch, place = divmod(step, len(labels) // size)
        chosen = _order(seed, epoch, len(labels))[place * size :][:size][share]
        random = np.random.default_rng([seed, epoch, place + 1])
        corners = torch.from_numpy(random.integers(2 * _CROP_MARGIN + 1, size=(size, 2))[share])
        flips = torch.from_numpy(random.random(size)[share] < 0.5)
        return self._for_model(crop_and_flip(images[chosen], corners, flips)), labels[chosen]

    def test_batch(self, share: slice) -> Batch:
        return self._for_model(self.test[0][share]), self.test[1][share]

    @functools.cached_property
    def _moments(self) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.std_mean(self.train[0][:2000].float(), (0, 2, 3), keepdim=True)

    def _for_model(self, images: torch.Tensor) -> torch.Tensor:
        deviation, mean = self._moments
        # PyTorch's CPU kernels are quicker in this layout. The weights keep the usual one.
        laid_out = torch.empty(images.shape, memory_format=torch.channels_last)
        return laid_out.copy_(images).sub_(mean).div_(deviation)


def crop_and_flip(images: torch.Tensor, corners: torch.Tensor, flips: torch.Tensor) -> torch.Tensor:
    """Each image's window at its corner of a black margin, mirrored where `flips` says."""
    windows = pad(images, [_CROP_MARGIN] * 4).unfold(2, 32, 1).unfold(3, 32, 1)
    cropped = windows[torch.arange(len(images)), :, corners[:, 0], corners[:, 1]]
    return torch.where(flips.view(-1, 1, 1, 1), cropped.flip(3), cropped)


@functools.cache
def load(name: str, folder: Path) -> Data:
    """CIFAR-10 and SVHN are downloaded into `folder`, unless they are there."""
    return Data(_split(name, folder, "train"), _split(name, folder, "test"))


def _split(name: str, folder: Path, split: str) -> Batch:
    if name == "fashion":
        images, labels = fashion.load_bytes(split)
        return pad(images, [2] * 4), labels
    from torchvision import datasets  # Slow to import, and only these need it.

    try:
        if name == "cifar10":
            cifar = datasets.CIFAR10(folder, train=split == "train", download=True)
            return torch.from_numpy(cifar.data).permute(0, 3, 1, 2), torch.tensor(cifar.targets)
        if name == "svhn":
            svhn = datasets.SVHN(folder, split, download=True)
            return torch.from_numpy(svhn.data), torch.from_numpy(svhn.labels)
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not in {folder}, and could not be downloaded ({error}); copy torchvision's "
            "files there, or name their folder with --data"
        ) from error
    raise ValueError(f"unknown data set {name!r}; the valid ones are cifar10, svhn and fashion")


@functools.lru_cache(maxsize=8)
def _order(seed: int, epoch: int, count: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng([seed, epoch]).permutation(count))
