"""Train a CNN on Fashion-MNIST under Lightning Fabric, which starts two ranks itself.

python examples/with_fabric.py
"""

from itertools import islice

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import atomo.lightning
import fashion


def main(steps: int = 200) -> atomo.Stats:
    fabric = lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    cnn = fashion.make_cnn()
    model, optimizer = fabric.setup(cnn, torch.optim.SGD(cnn.parameters(), lr=0.01, momentum=0.9))
    compression = atomo.lightning.register(fabric, model, "qsgd:bits=4")  # The line Atomo needs.

    data = DataLoader(TensorDataset(*fashion.load("train")), batch_size=32, shuffle=True)
    for images, labels in islice(fabric.setup_dataloaders(data), steps):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(images), labels)
        fabric.backward(loss)
        optimizer.step()
    fabric.print(f"{compression}\nThe last batch's loss: {loss.item():.3f}")
    return compression.stats()


if __name__ == "__main__":
    main()
