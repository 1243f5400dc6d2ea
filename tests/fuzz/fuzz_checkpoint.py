"""Damage a checkpoint as the bytes direct, and load it. scripts/fuzz runs this under atheris.

The load is refused with a ValueError and changes nothing, or training goes on with finite numbers.
"""

import contextlib
import math
import os
import struct
import sys
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._core import checkpoint, checks

SHAPES = {"lowrank:rank=2": (12, 30), "qsgd:feedback=on": (9, 20), "auto": (8, 40), "dense": (7,)}
PLAIN = [None, True, 0, 1, 2, -1, 2**63, 2**64 - 1, 2**64, 10**5000, 1j, b"0", [], (), {}]
PLAIN += [0.0, 0.5, -1.0, 1e-300, 1e-38, 3e38, 1e300, math.inf, math.nan]
PLAIN += ["", "0", "1", "x", "\udc80", "²", "spectral:s=2", "tight", "auto:variance=1", *SHAPES]
TENSOR_EDITS = [
    torch.Tensor.double,
    torch.Tensor.half,
    torch.Tensor.long,
    torch.Tensor.cfloat,
    torch.Tensor.to_sparse,
    torch.Tensor.sum,
    torch._neg_view,
    nn.Parameter,
    lambda tensor: tensor.to("meta"),
    lambda tensor: torch.nested.nested_tensor([tensor]),
    lambda tensor: tensor[None],
    lambda tensor: tensor[1:],
    lambda tensor: tensor[:0],
    lambda tensor: tensor[:1].expand(2**40),
    lambda tensor: tensor.repeat_interleave(2)[::2],
    lambda tensor: tensor * 3e37,
    lambda tensor: tensor * 1e-42,
    lambda tensor: tensor / 0,
]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.own = nn.ParameterList(map(torch.zeros, SHAPES.values()))

    def forward(self):
        return sum((own * torch.arange(own.numel()).view_as(own).sin()).sum() for own in self.own)


class Choices:
    def __init__(self, data):
        self.left = list(reversed(data))

    def byte(self):
        return self.left.pop() if self.left else 0

    def among(self, options):
        return options[self.byte() % len(options)]

    def some(self, count):
        return bytes(self.byte() for _ in range(count))


def thawed(value):
    """A copy whose tuples are lists, so that they can be edited. It shares the tensors."""
    if isinstance(value, dict):
        return {key: thawed(own) for key, own in value.items()}
    return [thawed(own) for own in value] if isinstance(value, list | tuple) else value


def places(node):
    """Every container within `node`, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def damage(root, choices):
    everywhere = list(places(root))
    node, key = choices.among(everywhere)
    value, edit = node[key], choices.byte() % 8
    if edit == 0 and node is not root:
        del node[key]
    elif edit == 1 and isinstance(node, dict):
        node[choices.among([own for own in PLAIN if own.__hash__])] = node.pop(key)
    elif edit == 2:
        other, other_key = choices.among(everywhere)
        node[key] = thawed(other[other_key])
    elif edit == 3:
        node[key] = struct.unpack(*choices.among([("d", raw := choices.some(8)), ("Q", raw)]))[0]
    elif edit == 4 and isinstance(value, str):
        cut = choices.byte()
        node[key] = value[:cut] + choices.some(choices.byte() % 8).decode("latin-1")
    elif edit in (5, 6):
        tensor = value if isinstance(value, torch.Tensor) else torch.ones(2)
        # Only an edit that keeps a view is safe on one that is far larger than its storage.
        with contextlib.suppress(Exception):
            node[key] = choices.among(TENSOR_EDITS)(tensor) if tensor.numel() < 2**20 else tensor
    else:
        node[key] = thawed(choices.among(PLAIN))


def frozen(value):
    """Equal only for the same bits."""
    if isinstance(value, dict):
        return {key: frozen(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [frozen(own) for own in value]
    return value.numpy().tobytes() if isinstance(value, torch.Tensor) else value


class Target:
    """It needs a process group of one rank."""

    def __init__(self):
        self.model = DistributedDataParallel(Model())
        overrides = {f"own.{index}": method for index, method in enumerate(SHAPES)}
        self.state = atomo.register(self.model, overrides=overrides)
        self.step()
        self.start = self.state.state_dict()
        self.step()
        self.sound = self.state.state_dict() | {"seed": 1}

    def step(self):
        self.model.zero_grad()
        self.model().backward()
        assert all(own.grad.isfinite().all() for own in self.model.parameters())

    def of_two_ranks(self):
        parts = [thawed(self.sound) | {"ranks": 2} for _ in range(2)]
        for layer in parts[1]["layers"].values():
            if "kept" in layer:
                layer["kept"] = {"1": layer["kept"]["0"]}
        return parts

    def loads(self, data):
        choices = Choices(data)
        root = [self.of_two_ranks() if choices.byte() % 2 else thawed(self.sound)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(4):
                if choices.left:
                    damage(root, choices)
        self.state.load_state_dict(self.start)
        with contextlib.suppress(ValueError):  # As a sharded model would read it.
            checkpoint.read(root[0], self.state._layers(residuals=False), 0, 1, sharded=True)
        try:
            self.state.load_state_dict(root[0])
        except ValueError as error:
            refusal = str(error)
        else:
            self.state.load_state_dict(self.state.state_dict())
            self.step()
            return True
        assert "saved" in refusal, refusal
        assert len(refusal) < 2000
        assert frozen(self.state.state_dict()) == frozen(self.start)
        return False


def main():
    import atheris

    for module in (checkpoint, checks):
        for own in vars(module).values():
            if getattr(own, "__module__", "") == module.__name__ and hasattr(own, "__code__"):
                # atheris 3.0 leaks the result of each comparison that it traces, tensors too.
                own.__code__ = atheris.patch_code(own.__code__, trace_dataflow=False)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    target = Target()

    def run(data):
        target.loads(data)

    atheris.Setup(sys.argv, run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
