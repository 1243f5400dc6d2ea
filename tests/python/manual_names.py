"""The names that the manual's Python blocks use without defining them."""

import contextlib
import importlib
import re

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo

_WORDS, _WIDTH = 512, 64
# A block with one of these starts from a plain module, and any other from one under DDP.
_TAKES_A_PLAIN_MODEL = re.compile(
    r"(DataParallel|DDP|fully_shard|replicate|Reducer|ParameterServer|Trainer|\.prepare|\.setup)\("
    r"|\b(hvd|trainer)\."
)


class LanguageModel(nn.Module):
    """A call returns the loss."""

    def __init__(self):
        super().__init__()
        self.transformer = nn.ModuleDict({"wte": nn.Embedding(_WORDS, _WIDTH)})
        self.blocks = nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH))
        self.lm_head = nn.Linear(_WIDTH, _WORDS)

    def forward(self, tokens):
        logits = self.lm_head(self.blocks(self.transformer.wte(tokens[:, :-1])))
        return nn.functional.cross_entropy(logits.transpose(1, 2), tokens[:, 1:])


class Names(dict):
    """One block's globals. Each is made when the block first uses it, since some are slow."""

    def __init__(self, code):
        super().__init__(__name__="__main__")
        self.wraps_the_model = bool(_TAKES_A_PLAIN_MODEL.search(code))

    def __missing__(self, name):
        self[name] = _MAKERS[name](self)
        return self[name]


def _model(names):
    torch.manual_seed(0)
    return LanguageModel() if names.wraps_the_model else DistributedDataParallel(LanguageModel())


def _loader(names):
    generator = torch.Generator().manual_seed(dist.get_rank())
    return list(torch.randint(_WORDS, (4, 2, 16), generator=generator))


def _state(names):
    state = atomo.register(names["model"], "tight")
    names["model"](names["batch"]).backward()
    return state


def _horovod(names):
    hvd = importlib.import_module("atomo.horovod")
    hvd.init()
    return hvd


def _trainer(names):
    from transformers import Trainer, TrainingArguments

    arguments = TrainingArguments("output", use_cpu=True, max_steps=2, report_to=[])
    return Trainer(names["model"], arguments)


def _writer(names):
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter()


_MAKERS = {
    "atomo": lambda _: atomo,
    "contextlib": lambda _: contextlib,
    "dcp": lambda _: importlib.import_module("torch.distributed.checkpoint"),
    "dist": lambda _: dist,
    "DistributedDataParallel": lambda _: DistributedDataParallel,
    "fully_shard": lambda _: importlib.import_module("torch.distributed.fsdp").fully_shard,
    "hvd": _horovod,
    "nn": lambda _: nn,
    "torch": lambda _: torch,
    "batch": lambda names: names["loader"][0],
    "folder": lambda _: "checkpoint",
    "loader": _loader,
    "model": _model,
    "optimizer": lambda names: torch.optim.SGD(names["model"].parameters(), lr=0.1),
    "other_model": _model,
    "rank": lambda _: dist.get_rank(),
    "scaler": lambda _: torch.amp.GradScaler("cpu"),
    "state": _state,
    "step": lambda _: 0,
    "tensor": lambda _: torch.randn(256, 512),
    "trainer": _trainer,
    "writer": _writer,
}
