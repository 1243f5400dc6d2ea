"""The tasks of the quality benchmark. The larger ones learn Python's standard library."""

import re
import sysconfig
from pathlib import Path

import torch
from torch import nn

from tasks import Block, Cnn, Gpt, Language, Recurrent, Task, numbered


def standard_library() -> str:
    """The source of its top-level modules."""
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    return "\n".join(path.read_text(encoding="utf-8", errors="replace") for path in paths)


class Source(Language):
    """Training takes less than an epoch of this text, so no model can overfit it."""

    hold_out_every = 30

    def __init__(self, text: str | None = None) -> None:
        super().__init__(text or standard_library())


class WordTransformer(Source):
    title = "Transformer on word pieces, AdamW"
    steps = 400
    global_batch_size = 32
    context = 32
    vocabulary = 4096
    width = 320
    learning_rate = 1.5e-3

    def tokenise(self, text: str) -> torch.Tensor:
        return numbered(re.findall(r"[A-Za-z]+|\d|\n|\S", text.lower()), self.vocabulary)

    def model(self) -> nn.Module:
        return Gpt(self.vocabulary, self.context, self.width, depth=2, heads=4)


class MuonTransformer(WordTransformer):
    title = "Transformer on word pieces, Muon"

    def optimizers(self, model: nn.Module) -> list[torch.optim.Optimizer]:
        blocks = nn.ModuleList(module for module in model.modules() if isinstance(module, Block))
        matrices = [parameter for parameter in blocks.parameters() if parameter.ndim == 2]
        taken = set(matrices)
        rest = nn.ParameterList(
            parameter for parameter in model.parameters() if parameter not in taken
        )
        # Its updates are scaled to the size of AdamW's, so it takes AdamW's rate and decay.
        muon = torch.optim.Muon(
            matrices, self.learning_rate, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"
        )
        return [muon, self.optimizer(rest)]


class Pretrained(nn.Module):
    """A GPT-2 from the hub, without dropout, whose masks would vary with the number of workers."""

    def __init__(self, name: str, mixed_precision: bool = True) -> None:
        import transformers

        super().__init__()
        self._mixed_precision = mixed_precision
        transformers.logging.disable_progress_bar()
        self.body = transformers.AutoModelForCausalLM.from_pretrained(
            name, attn_pdrop=0.0, embd_pdrop=0.0, resid_pdrop=0.0
        )

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        # The gradients and the score are float32 in any case.
        with torch.autocast("cpu", torch.bfloat16, enabled=self.training and self._mixed_precision):
            logits: torch.Tensor = self.body(input_ids=tokens, use_cache=False).logits
        return logits.float()


class FineTune(Source):
    title = "Fine-tuning distilgpt2, AdamW"
    name = "distilbert/distilgpt2"
    steps = 100
    global_batch_size = 8
    context = 64
    learning_rate = 2e-4
    scored_windows = 128

    def __init__(self, text: str | None = None) -> None:
        super().__init__(text)
        stride = max(len(self.held_out) // self.scored_windows, 1)
        self.held_out = self.held_out[::stride][: self.scored_windows]

    def tokenise(self, text: str) -> torch.Tensor:
        import transformers

        tokenizer = transformers.AutoTokenizer.from_pretrained(self.name)
        # GPT-2 spends a token on each space of an indentation, and those are too easy to predict.
        return torch.tensor(tokenizer(re.sub(" +", " ", text), verbose=False)["input_ids"])

    def model(self) -> nn.Module:
        return Pretrained(self.name)


TASKS: dict[str, type[Task]] = {
    "cnn": Cnn,
    "transformer": WordTransformer,
    "lstm": Recurrent,
    "muon": MuonTransformer,
    "fine-tune": FineTune,
}
