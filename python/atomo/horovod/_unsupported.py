"""The parts of Horovod that Atomo does not offer. Each raises, and says what to use instead."""

import pkgutil
from collections.abc import Callable
from typing import Any, NoReturn

_PROCESS_SETS = "use atomo.all_reduce or atomo.register with a torch.distributed group"


def refuse(what: str, advice: str) -> NoReturn:
    raise NotImplementedError(f"atomo.horovod does not offer {what}; {advice}")


def _unsupported(what: str, advice: str) -> Callable[..., NoReturn]:
    return lambda *args, **kwargs: refuse(what, advice)


class _Elastic:
    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # Tools probe for special names, and expect AttributeError.
            raise AttributeError(name)
        refuse(f"elastic training (elastic.{name})", "restart from a checkpoint, as torchrun can")


class _GlobalProcessSet:
    def __repr__(self) -> str:
        return "global_process_set"

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, ("atomo.horovod:global_process_set",)


def check_process_set(process_set: object) -> None:
    if not isinstance(process_set, _GlobalProcessSet):
        refuse("process sets", _PROCESS_SETS)


elastic = _Elastic()
global_process_set = _GlobalProcessSet()
ProcessSet = add_process_set = remove_process_set = _unsupported("process sets", _PROCESS_SETS)
SyncBatchNorm = _unsupported("SyncBatchNorm", "use torch.nn.SyncBatchNorm")
alltoall = alltoall_async = _unsupported("alltoall", "use torch.distributed.all_to_all_single")
grouped_allgather = grouped_allgather_async = _unsupported(
    "grouped_allgather", "call allgather_async on each tensor"
)
reducescatter = reducescatter_async = grouped_reducescatter = grouped_reducescatter_async = (
    _unsupported("reducescatter", "use torch.distributed.reduce_scatter")
)
start_timeline = stop_timeline = _unsupported("the timeline", "use the optimizer's stats()")
