"""The paper's ResNet-18 for 32x32 images: 11.17 M parameters, 44.7 MB of gradients."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import nn


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.first = _convolution(inputs, outputs, 3, stride)
        self.second = _convolution(outputs, outputs, 3, 1)
        self.shortcut = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.second(self.first(features).relu()) + self.shortcut(features))


def resnet(depths: Sequence[int], width: int, channels: int) -> nn.Module:
    """With `depths[i]` blocks in stage i. The first stage has `width` channels."""
    widths = [width] + [width << stage for stage, depth in enumerate(depths) for _ in range(depth)]
    stem = [_convolution(channels, width, 3, 1), nn.ReLU()]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], 10)]
    return nn.Sequential(*stem, *map(_Block, widths, widths[1:]), *head)


def resnet18() -> nn.Module:
    """The same weights at every call."""
    torch.manual_seed(0)
    return resnet((2, 2, 2, 2), width=64, channels=3)


@cache  # A timed step must not include drawing its batch on the host, or copying it to the device.
def _batch(size: int, seed: int, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(seed)
    images = torch.randn(size, 3, 32, 32, generator=generator)
    return images.to(device), torch.randint(10, (size,), generator=generator).to(device)


def loss_of(model: nn.Module, batch_size: int, seed: int) -> torch.Tensor:
    """On a batch of noise: the cost of a step does not depend on what the images show."""
    images, labels = _batch(batch_size, seed, next(model.parameters()).device)
    return nn.functional.cross_entropy(model(images), labels)


def gradients(seed: int, model: nn.Module | None = None) -> list[torch.Tensor]:
    model = resnet18() if model is None else model
    return list(torch.autograd.grad(loss_of(model, 8, seed), list(model.parameters())))


class _Emit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, parameter: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
        context.gradient = gradient
        return parameter.new_zeros(())

    @staticmethod
    def backward(context: Any, *_: torch.Tensor) -> tuple[torch.Tensor, None]:
        return context.gradient.detach(), None  # Autograd adopts a new alias without a copy.


class Replay(nn.Module):
    """Has a backward pass that computes nothing, and yields the given gradients last to first."""

    def __init__(self, stored: list[torch.Tensor]) -> None:
        super().__init__()
        self.stored = stored
        self.fresh = [gradient.clone() for gradient in stored]
        self.weights = nn.ParameterList(torch.zeros_like(gradient) for gradient in stored)

    def forward(self, *_: object) -> torch.Tensor:
        torch._foreach_copy_(self.fresh, self.stored)
        return torch.stack(list(map(_Emit.apply, self.weights, self.fresh))).sum()
