"""The paper's networks for 32x32 images, at any width."""

from collections.abc import Callable
from functools import partial

from torch import nn

from resnet import resnet


def vgg11(width: int, channels: int) -> nn.Module:
    """With batch norm, and three dense layers of the last convolution's width."""
    layers: list[nn.Module] = []
    for stage in ([1], [2], [4, 4], [8, 8], [8, 8]):
        for multiple in stage:
            inputs, channels = channels, multiple * width
            layers += [
                nn.Conv2d(inputs, channels, 3, padding=1),
                nn.BatchNorm2d(channels),
                nn.ReLU(),
            ]
        layers.append(nn.MaxPool2d(2))
    layers.append(nn.Flatten())
    for _ in range(2):
        layers += [nn.Linear(channels, channels), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(channels, 10))


MODELS: dict[str, Callable[[int, int], nn.Module]] = {
    "resnet18": partial(resnet, (2, 2, 2, 2)),
    "resnet34": partial(resnet, (3, 4, 6, 3)),
    "vgg11": vgg11,
}
