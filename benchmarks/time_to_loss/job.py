"""What the launching process hands to the ranks of one run."""

from dataclasses import dataclass
from pathlib import Path

from torch import nn

from quality_tasks import FineTune, Pretrained
from tasks import Language
from time_to_loss.results import Settings


class ShortFineTune(FineTune):
    scored_windows = 32

    def model(self) -> nn.Module:
        # Processors without bfloat16 would spend their time emulating it.
        return Pretrained(self.name, mixed_precision=False)


@dataclass(frozen=True)
class Job:
    task: Language
    settings: Settings
    contender: str
    seed: int
    results: Path
