"""Train a CNN on Fashion-MNIST under Lightning's Trainer, which starts two ranks itself.

python examples/with_lightning.py
"""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import atomo.lightning
import fashion


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.cnn = fashion.make_cnn()

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        images, labels = batch
        loss = nn.functional.cross_entropy(self.cnn(images), labels)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)


def main(steps: int = 200) -> atomo.Stats:
    compression = atomo.lightning.CompressionCallback("qsgd:bits=4")  # The line that Atomo needs.
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        callbacks=[compression],
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
    )
    data = DataLoader(TensorDataset(*fashion.load("train")), batch_size=32, shuffle=True)
    trainer.fit(Classifier(), data)
    trainer.print(compression)
    return compression.stats()


if __name__ == "__main__":
    main()
