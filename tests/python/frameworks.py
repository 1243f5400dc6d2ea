"""One small training run, written for plain DDP and for each framework. Only ranks import this.

A step's batch depends on the rank and the step alone, so all must come to the same bits.
"""

import pickle

import lightning
import pytorch_lightning
import torch
import torch.distributed as dist
import transformers
from accelerate import Accelerator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import atomo.accelerate
import atomo.lightning
import atomo.transformers


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head = nn.Linear(48, 64), nn.Linear(64, 32)

    def forward(self, step):
        generator = torch.Generator().manual_seed(100 * step + dist.get_rank())
        inputs = torch.randn(16, 48, generator=generator)
        return (self.head(self.body(inputs).tanh()) - inputs[:, :32]).square().mean()


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.25, momentum=0.5)


def weights(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def descend(model, optimizer, steps, backward=torch.Tensor.backward):
    for step in steps:
        optimizer.zero_grad()
        backward(model(step))
        optimizer.step()


# Each run takes the `steps`, a range. One that starts above 0 resumes from the checkpoint in
# `folder`, and any other writes it. It returns the model and what Atomo gave.


def plain(method, options, steps):
    model = DistributedDataParallel(Net())
    state = atomo.register(model, method, **options)
    descend(model, sgd(model), steps)
    return model, state


def lightning_module(package):
    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, _batch):
            return self.net(self.global_step)

        def train_dataloader(self):
            return DataLoader(range(2))

        def configure_optimizers(self):
            return sgd(self)

    return Module()


def lightning_trainer(package, callback, steps, **settings):
    settings = {"devices": 2, "strategy": "ddp", **settings}
    return package.Trainer(
        accelerator="cpu", callbacks=[callback], max_steps=steps, barebones=True, **settings
    )


def with_lightning(method, options, steps, folder, package=lightning):
    # A launcher that spawns hands each rank a pickled copy.
    callback = pickle.loads(pickle.dumps(atomo.lightning.CompressionCallback(method, **options)))
    model, trainer = lightning_module(package), lightning_trainer(package, callback, steps.stop)
    if steps.start:
        trainer.fit(model, ckpt_path=folder / "last.ckpt", weights_only=True)
    else:
        trainer.fit(model)
        trainer.save_checkpoint(folder / "last.ckpt")
    return model, callback


def with_pytorch_lightning(*arguments):
    return with_lightning(*arguments, package=pytorch_lightning)


def with_fabric(method, options, steps, folder):
    fabric = lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    net = Net()
    model, optimizer = fabric.setup(net, sgd(net))
    compression = atomo.lightning.register(fabric, model, method, **options)
    state = {"model": model, "optimizer": optimizer, "atomo": compression}
    if steps.start:
        fabric.load(folder / "last.ckpt", state, weights_only=True)
    descend(model, optimizer, steps, fabric.backward)
    if not steps.start:
        fabric.save(folder / "last.ckpt", state)
    return model, compression


def with_accelerate(method, options, steps, folder):
    accelerator = Accelerator(cpu=True)
    net = Net()
    model, optimizer = accelerator.prepare(net, sgd(net))
    compression = atomo.accelerate.register(accelerator, model, method, **options)
    if steps.start:
        accelerator.load_state(folder)
    descend(model, optimizer, steps, accelerator.backward)
    if not steps.start:
        accelerator.save_state(folder)
    return model, compression


class NetTrainer(transformers.Trainer):
    def __init__(self, folder, steps):
        arguments = transformers.TrainingArguments(
            str(folder),
            use_cpu=True,
            max_steps=steps,
            save_steps=steps,
            lr_scheduler_type="constant",
            max_grad_norm=0,
            remove_unused_columns=False,
            ddp_find_unused_parameters=False,
            report_to="none",
            disable_tqdm=True,
        )
        net = Net()
        data = [{"unused": 0}] * 16
        super().__init__(net, arguments, train_dataset=data, optimizers=(sgd(net), None))

    def compute_loss(self, model, *_, **__):
        return model(self.state.global_step)


def with_transformers(method, options, steps, folder):
    trainer = NetTrainer(folder, steps.stop)
    compression = atomo.transformers.register(trainer, method, **options)
    trainer.train(resume_from_checkpoint=bool(steps.start))
    return trainer.model, compression
