"""What `atomo run` says of one model, on the first of that model's ranks."""

import logging

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._core.hosts import host_report
from atomo._core.settings import parse_method
from atomo._core.state import State
from atomo._core.stats import saving_between_hosts
from atomo._dist.groups import gather_across
from atomo._loader import native

_logger = logging.getLogger("atomo")


class Report:
    def __init__(self, model: nn.Module, name: str, quiet: bool) -> None:
        """Every rank of the model makes one."""
        groups = _groups_of(model)
        hosts = gather_across(groups, host_report())
        self._ranks, self._hosts = len(hosts), native.count_hosts(hosts)
        self._speaks = all(group.rank() == 0 for group in groups)
        self._name = name
        if _logger.level == logging.NOTSET:
            _logger.setLevel(logging.WARNING if quiet else logging.INFO)
        if not _logger.handlers:
            _logger.addHandler(logging.StreamHandler())
            _logger.propagate = False

    def left_alone(self, reason: Exception) -> None:
        self._say(logging.WARNING, f"Atomo leaves {self._name} as it is: {reason}.")

    def started(self, state: State) -> None:
        layers = state.stats()["layers"]
        exact = sum(layer["method"] == "dense" for layer in layers)
        hosts = "one host" if self._hosts == 1 else f"{self._hosts} hosts"
        text = (
            f"Atomo compresses {self._name} by {state.method}, among {self._ranks} ranks on "
            f"{hosts}. Of its {len(layers)} tensors, {exact} travel exact."
        )
        if parse_method(state.method).feedback:
            text += " The script's checkpoints will not hold the residuals of error feedback."
        self._say(logging.INFO, text)

    def ended(self, state: State) -> None:
        if not self._speaks:
            return
        stats = state.stats()
        saving = saving_between_hosts(stats) or "Nothing crossed between hosts"
        self._say(
            logging.INFO,
            f"Atomo exchanged {stats['steps']} steps of {self._name}. {saving}. Coding took "
            f"{stats['encode_seconds'] + stats['decode_seconds']:.3g} s, and transfers "
            f"{stats['exchange_seconds']:.3g} s.",
        )

    def _say(self, level: int, text: str) -> None:
        if self._speaks:
            _logger.log(level, text)


def _groups_of(model: nn.Module) -> list[dist.ProcessGroup]:
    """The model's one group, or under hybrid sharding its two."""
    if isinstance(model, DistributedDataParallel):
        return [model.process_group]
    from atomo._compat import flat_fsdp, fully_shard  # FSDP is slow to import.

    pairs = [(unit.shard_group, unit.replica_group) for unit in fully_shard.units_of(model)]
    pairs += [
        (unit.wrapper.process_group, unit.replica_group) for unit in flat_fsdp.units_of(model)
    ]
    return [group for pair in pairs[:1] for group in pair if group is not None]
