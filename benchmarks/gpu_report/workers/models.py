"""ResNet-50 and GPT-2 with random weights and one batch of noise. A CPU gets small versions."""

from dataclasses import dataclass

import torch
from torch import nn
from torchvision.models.resnet import Bottleneck, ResNet

from tasks import Gpt


@dataclass(frozen=True)
class Workload:
    name: str
    model: nn.Module
    inputs: torch.Tensor
    targets: torch.Tensor

    def loss(self, model: nn.Module) -> torch.Tensor:
        """`model` is this workload's own, or a copy of it."""
        with torch.autocast(self.inputs.device.type, torch.bfloat16, enabled=self.inputs.is_cuda):
            return nn.functional.cross_entropy(
                model(self.inputs).flatten(0, -2), self.targets.flatten()
            )


def resnet50(device: torch.device) -> Workload:
    name, depths, width, batch, side = "ResNet-50", [3, 4, 6, 3], 64, 64, 224
    if device.type == "cpu":
        name, depths, width, batch, side = "A small ResNet", [1, 1, 1, 1], 8, 2, 64
    torch.manual_seed(0)
    with device:
        model = ResNet(Bottleneck, depths, width_per_group=width)
        images = torch.randn(batch, 3, side, side)
        return Workload(name, model, images, torch.randint(1000, (batch,)))


def gpt2(device: torch.device) -> Workload:
    name, vocabulary, context, width, depth, batch = "GPT-2", 50257, 1024, 768, 12, 8
    if device.type == "cpu":
        name, vocabulary, context, width, depth, batch = "A small GPT", 1001, 32, 96, 2, 2
    torch.manual_seed(0)
    with device:
        model = Gpt(vocabulary, context, width, depth, heads=12)
        # GPT-2's last layer shares the embedding's weights, and has no bias.
        model.body[-1] = head = nn.Linear(width, vocabulary, bias=False)
        head.weight = model.tokens.weight
        nn.init.normal_(head.weight, std=0.02)
        tokens = torch.randint(vocabulary, (batch, context + 1))
        return Workload(name, model, tokens[:, :-1], tokens[:, 1:])


WORKLOADS = [resnet50, gpt2]
