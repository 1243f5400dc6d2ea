"""Small training jobs on real data, each with the hyperparameters of its dense training."""

import re
import sys
from abc import ABC, abstractmethod
from collections import Counter
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import nn
from torch.nn.functional import cross_entropy, gelu, scaled_dot_product_attention

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import fashion as fashion  # Other benchmarks take it from here.


class Task(ABC):
    title: str
    measure: str
    gap_measure: str
    steps: int
    batch_size: int  # On each worker, for `batches`.
    global_batch_size: int  # Over all workers, for `global_batches`.
    # Whether dense training changes with the number of workers, as with batch norm or dropout.
    depends_on_workers = False
    inputs: torch.Tensor
    targets: torch.Tensor

    @abstractmethod
    def model(self) -> nn.Module: ...

    @abstractmethod
    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer: ...

    @abstractmethod
    def score(self, model: nn.Module) -> float:
        """On data that training never sees."""

    @staticmethod
    @abstractmethod
    def gap(score: float, dense: float) -> float: ...

    def optimizers(self, model: nn.Module) -> list[torch.optim.Optimizer]:
        """Each parameter belongs to one of them."""
        return [self.optimizer(model)]

    def schedule(self, optimizer: torch.optim.Optimizer) -> torch.optim.lr_scheduler.LRScheduler:
        """Up over the first twentieth of the steps, and then down to zero."""
        return torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(20 * (step + 1) / self.steps, 1 - step / self.steps)
        )

    def batches(self, workers: int, seed: int) -> torch.Tensor:
        """Indices, by step and worker. More workers make a larger step."""
        return self._drawn(workers * self.batch_size, seed).view(self.steps, workers, -1)

    def global_batches(self, workers: int, seed: int) -> torch.Tensor:
        """Indices, by step and worker. A step has the same ones for any number of workers."""
        return self._drawn(self.global_batch_size, seed).view(self.steps, workers, -1)

    def _drawn(self, each_step: int, seed: int) -> torch.Tensor:
        generator = torch.Generator().manual_seed(seed)
        count = self.steps * each_step
        epochs = range(count // len(self.inputs) + 1)
        order = torch.cat([torch.randperm(len(self.inputs), generator=generator) for _ in epochs])
        return order[:count]

    def loss(self, model: nn.Module, batch: torch.Tensor) -> torch.Tensor:
        logits = model(self.inputs[batch])
        return cross_entropy(logits.flatten(0, -2), self.targets[batch].flatten())


class Cnn(Task):
    title = "CNN, SGD with momentum"
    measure = "Accuracy, %"
    gap_measure = "Points above dense"
    steps = 936  # These are two epochs of global batches.
    batch_size = 32
    global_batch_size = 128
    depends_on_workers = True

    def __init__(self) -> None:
        self.inputs, self.targets = fashion.load("train")

    def model(self) -> nn.Module:
        # PyTorch's own CPU kernels are much quicker in this layout.
        return fashion.make_cnn().to(memory_format=torch.channels_last)

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        return torch.optim.SGD(model.parameters(), 0.03, momentum=0.9, weight_decay=5e-4)

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        return 100 * fashion.accuracy(model, *fashion.load("test"))

    @staticmethod
    def gap(score: float, dense: float) -> float:
        return score - dense


def language_reference() -> str:
    """Python's own, which comes with Python. A paragraph that it repeats is kept once."""
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    return re.sub(" +", " ", "\n".join(paragraphs))


def numbered(pieces: list[str], vocabulary: int) -> torch.Tensor:
    """The commonest pieces get the numbers from 1 up, and all others get 0."""
    common = Counter(pieces).most_common(vocabulary - 1)
    numbers = {piece: number for number, (piece, _) in enumerate(common, 1)}
    return torch.tensor([numbers.get(piece, 0) for piece in pieces])


class Language(Task):
    """Predicts the next token of a text, which by default is Python's language reference."""

    measure = "Loss"
    gap_measure = "Loss above dense, %"
    context: int
    learning_rate: float
    hold_out_every = 10

    def __init__(self, text: str | None = None) -> None:
        tokens = self.tokenise(text or language_reference())
        windows = tokens.unfold(0, self.context + 1, self.context)
        held_out = torch.arange(len(windows)) % self.hold_out_every == 0
        self.held_out = windows[held_out]
        self.inputs, self.targets = windows[~held_out, :-1], windows[~held_out, 1:]

    @abstractmethod
    def tokenise(self, text: str) -> torch.Tensor: ...

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        return torch.optim.AdamW(model.parameters(), self.learning_rate, (0.9, 0.99), fused=True)

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        total = 0.0
        for part in self.held_out.split(1024 // self.context):
            logits = model(part[:, :-1]).flatten(0, 1)
            total += float(cross_entropy(logits, part[:, 1:].flatten(), reduction="sum"))
        return total / self.held_out[:, 1:].numel()

    @staticmethod
    def gap(score: float, dense: float) -> float:
        return 100 * (score / dense - 1)


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.attend, self.mix = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        heads = self.attend(self.norms[0](x)).unflatten(-1, (3, self.heads, -1))
        heads = heads.permute(2, 0, 3, 1, 4)
        attended = scaled_dot_product_attention(heads[0], heads[1], heads[2], is_causal=True)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        result: torch.Tensor = x + self.down(gelu(self.up(self.norms[1](x))))
        return result


class Gpt(nn.Module):
    def __init__(self, vocabulary: int, context: int, width: int, depth: int, heads: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocabulary, width)
        self.places = nn.Parameter(0.1 * torch.randn(context, width))
        nn.init.normal_(self.tokens.weight, std=0.1)
        blocks = [Block(width, heads) for _ in range(depth)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(width), nn.Linear(width, vocabulary))

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        logits: torch.Tensor = self.body(self.tokens(tokens) + self.places)
        return logits


class Transformer(Language):
    title = "Transformer on characters, AdamW"
    steps = 600
    batch_size = 8
    context = 32
    vocabulary = 96
    learning_rate = 3e-3

    def tokenise(self, text: str) -> torch.Tensor:
        return numbered(list(text), self.vocabulary)

    def model(self) -> nn.Module:
        return Gpt(self.vocabulary, self.context, width=128, depth=2, heads=4)


class Lstm(nn.Module):
    def __init__(self, vocabulary: int, width: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocabulary, width)
        self.cells = nn.LSTM(width, width, batch_first=True)
        self.head = nn.Linear(width, vocabulary)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        logits: torch.Tensor = self.head(self.cells(self.tokens(tokens))[0])
        return logits


class Recurrent(Language):
    """Most rows of its embedding have no gradient in a given step."""

    title = "LSTM on words, AdamW"
    steps = 500
    global_batch_size = 32
    context = 24
    vocabulary = 2000
    learning_rate = 5e-3

    def tokenise(self, text: str) -> torch.Tensor:
        return numbered(re.findall(r"\w+|\S", text.lower()), self.vocabulary)

    def model(self) -> nn.Module:
        return Lstm(self.vocabulary, width=128)
