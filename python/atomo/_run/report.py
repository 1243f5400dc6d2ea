"""What `atomo run` says of one model, on the first of that model's ranks."""

import functools
import logging

import torch.distributed as dist

from atomo._core.hosts import host_report
from atomo._core.settings import parse_method
from atomo._core.state import State
from atomo._core.stats import merged, saving_between_hosts
from atomo._dist.groups import gather_across
from atomo._loader import native

_logger = logging.getLogger("atomo")


class Report:
    def __init__(self, groups: list[dist.ProcessGroup], name: str, quiet: bool) -> None:
        """Every rank of the model makes one."""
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

    def ended(self, sessions: list[native.Session]) -> None:
        if not self._speaks:
            return
        stats = functools.reduce(merged, (session.stats() for session in sessions))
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
