"""Train a CNN on Fashion-MNIST under Accelerate.

torchrun --standalone --nproc-per-node 2 examples/with_accelerate.py
"""

from itertools import islice

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import atomo.accelerate
import fashion


def main(steps: int = 200) -> atomo.Stats:
    accelerator = Accelerator(cpu=True)
    cnn = fashion.make_cnn()
    model, optimizer, data = accelerator.prepare(
        cnn,
        torch.optim.SGD(cnn.parameters(), lr=0.01, momentum=0.9),
        DataLoader(TensorDataset(*fashion.load("train")), batch_size=32, shuffle=True),
    )
    compression = atomo.accelerate.register(accelerator, model, "qsgd:bits=4")  # Atomo's one line.

    for images, labels in islice(data, steps):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(images), labels)
        accelerator.backward(loss)
        optimizer.step()
    accelerator.print(f"{compression}\nThe last batch's loss: {loss.item():.3f}")
    accelerator.end_training()
    return compression.stats()


if __name__ == "__main__":
    main()
