"""Training scripts that know nothing of Atomo. The arguments name those to run, and a folder.

Each rank writes what it saw there. Its bytes are those that the kernel says its sockets received.
"""

import contextlib
import gc
import json
import os
import socket
import stat
import struct
import sys
import time
import warnings
import weakref
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.nn.parallel import DistributedDataParallel

WIDTH, STEPS = 256, 6
FOLDER = Path(sys.argv[-1])


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, inputs):
        return {"loss": self.second(self.first(inputs).tanh()).square().mean()}


def data(rank=0):
    return torch.randn(2 * STEPS, 4, WIDTH, generator=torch.Generator().manual_seed(rank))


def received_bytes():
    total = 0
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # Not every descriptor is a TCP socket.
            if stat.S_ISSOCK(os.fstat(int(name)).st_mode):
                with socket.socket(fileno=os.dup(int(name))) as own:
                    info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
                total += struct.unpack_from("Q", info, 128)[0]  # This is tcpi_bytes_received.
    return total


class Meter:
    """Is told of each step's end. The first two steps also set things up, and do not count."""

    def __init__(self, name):
        self.name, self.marks = name, []

    def step(self):
        self.marks.append(received_bytes())

    def write(self, **more):
        a_step = (self.marks[-1] - self.marks[1]) / (len(self.marks) - 2)
        dense = sum(parameter.nbytes for parameter in Net().parameters())
        seen = {"of_dense": a_step / dense, **more}
        (FOLDER / f"{self.name}.{os.environ.get('LOCAL_RANK', 0)}").write_text(json.dumps(seen))


def train(name, model, forward=None, scaler=None):
    meter, optimizer = Meter(name), torch.optim.SGD(model.parameters(), 1.0)
    scaler, losses = scaler or torch.amp.GradScaler(enabled=False), []
    for _ in range(STEPS):
        optimizer.zero_grad()
        loss = (forward or model)(data(dist.get_rank())[0])["loss"]
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
        meter.step()
    meter.write(losses=losses)


def ddp():
    model = DistributedDataParallel(Net())
    if dist.get_rank() == 0:
        with torch.no_grad():
            model(data()[0])
        model(data()[0])  # A summary of the model does this.
    dist.barrier()
    train("ddp", model, model.forward)


def in_evaluation_mode():
    model = DistributedDataParallel(Net()).eval()
    if dist.get_rank() == 0:
        model(data()[0])
    dist.barrier()
    train("in_evaluation_mode", model)


def two_heads():
    """Each rank's loss takes one head, so the first rank's first bucket has no gradient."""
    heads = nn.ModuleList([Net(), Net()])
    heads.forward = lambda inputs: [head(inputs) for head in heads]
    model = DistributedDataParallel(heads, bucket_cap_mb=0.01, find_unused_parameters=True)
    train("two_heads", model, lambda inputs: model(inputs)[dist.get_rank()])


def own_backend():
    import atomo  # noqa: F401

    group = dist.new_group(backend="atomo")
    train("own_backend", DistributedDataParallel(Net(), process_group=group))


def rescaled():
    scaler = torch.amp.GradScaler("cpu", init_scale=1, growth_factor=16, growth_interval=1)
    train("rescaled", DistributedDataParallel(Net()), scaler=scaler)


def failing():
    """The first rank leaves while its first bucket waits for the other's."""
    model = DistributedDataParallel(Net(), bucket_cap_mb=0.01, find_unused_parameters=True)
    train("failing", model)
    model.module.first.weight.register_hook(lambda _: 1 / 0)
    loss = model(data()[0])["loss"]
    if dist.get_rank() == 0:
        loss.backward()
    time.sleep(1000)


def one_unfit_device():
    """The second rank stands for a host whose Atomo cannot use its GPU."""
    model = DistributedDataParallel(Net())
    if dist.get_rank() == 1:
        model.device = torch.device("meta")
    train("one_unfit_device", model)


def compiled():
    train("compiled", torch.compile(DistributedDataParallel(Net()), backend="eager"))


def replicated():
    from torch.distributed._composable.replicate import replicate

    train("replicated", replicate(Net()))


def uneven():
    model = DistributedDataParallel(Net())
    with model.join():
        if dist.get_rank() == 0:
            train("uneven", model)


def own_hook():
    model = DistributedDataParallel(Net())
    model.register_comm_hook(None, fp16_compress_hook)
    train("own_hook", model)


def late_hook():
    model = DistributedDataParallel(Net())
    model(data()[0])["loss"].backward()
    try:
        model.register_comm_hook(None, fp16_compress_hook)
    except ValueError as error:
        (FOLDER / f"late_hook.{dist.get_rank()}").write_text(json.dumps(str(error)))


def fully_shard():
    from torch.distributed import device_mesh, fsdp

    model, mesh = Net(), device_mesh.init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (model.first, model.second, model):
        fsdp.fully_shard(module, mesh=mesh, reshard_after_forward=False)
    train("fully_shard", model)
    freed = weakref.ref(model)
    del model, module
    gc.collect()
    (FOLDER / f"freed.{dist.get_rank()}").write_text(json.dumps(freed() is None))


def flat_fsdp():
    from torch.distributed import fsdp

    options = {
        "sharding_strategy": fsdp.ShardingStrategy.NO_SHARD,
        "device_id": torch.device("cpu"),
    }
    model = Net()
    model.first = fsdp.FullyShardedDataParallel(model.first, **options)
    train("flat_fsdp", fsdp.FullyShardedDataParallel(model, **options))


def trainer():
    import transformers

    meter = Meter("trainer")

    class Metering(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            meter.step()

    arguments = transformers.TrainingArguments(
        str(FOLDER),
        use_cpu=True,
        max_steps=STEPS,
        logging_steps=2,
        save_strategy="no",
        report_to="none",
    )
    rows = [{"inputs": row} for row in data()]
    trainer = transformers.Trainer(Net(), arguments, train_dataset=rows, callbacks=[Metering()])
    trainer.train()
    meter.write(history=trainer.state.log_history)


def lightning():
    """This one starts its second rank itself."""
    from lightning import LightningModule, Trainer
    from lightning.pytorch.loggers import CSVLogger

    meter = Meter("lightning")

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, batch):
            return self.net(batch)

        def on_train_batch_end(self, *_):
            meter.step()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    options = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "log_every_n_steps": 2}
    plain = dict.fromkeys(["enable_checkpointing", "enable_progress_bar"], False)
    logger = CSVLogger(FOLDER, "logs", "only")
    Trainer(max_steps=STEPS, logger=logger, **options, **plain).fit(
        Module(), torch.utils.data.DataLoader(data())
    )
    meter.write()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # FSDP has much to say on the CPU.
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    for script in sys.argv[1:-1]:
        globals()[script]()
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
