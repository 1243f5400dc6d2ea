"""The parts of Horovod that Atomo does not offer. Each raises, and says what to use instead."""

from collections.abc import Callable
from typing import NoReturn

# Pickles from Atomo 0.1.0 look for this class here.
from atomo.horovod._process_set import _GlobalProcessSet  # noqa: F401


def refuse(what: str, advice: str) -> NoReturn:
    raise NotImplementedError(f"atomo.horovod does not offer {what}; {advice}")


def _unsupported(what: str, advice: str) -> Callable[..., NoReturn]:
    def stand_in(*args: object, **kwargs: object) -> NoReturn:
        """Atomo does not offer this. It raises NotImplementedError, and says what to use."""
        refuse(what, advice)

    return stand_in


class _Elastic:
    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # Tools probe for special names, and expect AttributeError.
            raise AttributeError(name)
        refuse(f"elastic training (elastic.{name})", "restart from a checkpoint, as torchrun can")


elastic = _Elastic()
SyncBatchNorm = _unsupported("SyncBatchNorm", "use torch.nn.SyncBatchNorm")
start_timeline = stop_timeline = _unsupported("the timeline", "use the optimizer's stats()")
